"""The estimates of a variable: maps that step through time, space against time, or a time series."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import netCDF4
import numpy as np

from enkf_tasks.grids.grid import LATITUDE, LONGITUDE
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import Status, column_name
from enkf_tasks.report import LABELS, rasters
from enkf_tasks.report.charts import Chart, Frame, Mark, plot, with_units
from enkf_tasks.report.colours import AMBER, BALANCE, BLACK, BLUE, GREY, STAGES, VIRIDIS, Palette
from enkf_tasks.report.rasters import Raster
from enkf_tasks.report.samples import Samples, some_of
from enkf_tasks.report.scales import dates, linear
from enkf_tasks.report.timeline import Timeline

_MOST_PIXELS, _MOST_FRAMES, _FEWEST_FRAMES, _MOST_DOTS = 40_000, 48, 6, 1000
# The most bytes that a picture takes beyond its pixels, and that a dot takes.
_PICTURE_BYTES, _DOT_BYTES = 600, 28
_RECENT_CYCLES, _DOT_COLOURS = 300, 9
_INNOVATIONS = Palette(BALANCE, linear(-3, 3, most=6))
_BLANK = Palette(("#eef1f3", "#eef1f3"), linear(0, 1))


@dataclass(frozen=True)
class Figure:
    """If there are `frames`, which are their labels, each chart has a layer for each."""

    charts: Sequence[Chart]
    words: str = ""
    frames: Sequence[str] = ()


@dataclass(frozen=True)
class Fields:
    """One variable in estimates.nc."""

    estimates: netCDF4.Dataset
    variable: Variable

    def __contains__(self, kind: str) -> bool:
        return f"{self.variable.name}_{kind}" in self.estimates.variables

    def read(self, kind: str, times: slice, key: Mapping[str, slice | int]) -> np.ndarray:
        """(times, ...), with the dimensions that are sliced in the order of `key`."""
        stored = self.estimates[f"{self.variable.name}_{kind}"]
        stored.set_auto_maskandscale(False)
        stored.set_var_chunk_cache(size=2**20)
        own = stored.dimensions[1:]
        left = [name for name in own if isinstance(key[name], slice)]
        values = np.asarray(stored[(times, *(key[name] for name in own))], float)
        return values.transpose(0, *(1 + left.index(name) for name in key if name in left))

    def panels(self, times: Sequence[slice], raster: Raster) -> dict[str, tuple[np.ndarray, Palette]]:
        """By title, (times, *pixels)."""

        def field(kind: str) -> np.ndarray:
            return np.concatenate([raster.pixels(self.read(kind, each, raster.key)) for each in times])

        mean = field("analysis_mean")
        like_mean, found = Palette.of(VIRIDIS, mean), {}
        found["Analysis mean"] = mean, like_mean
        if "truth" in self:
            found["Truth"] = (truth := field("truth")), like_mean
            found["Error: analysis minus truth"] = (error := mean - truth), Palette.of(BALANCE, error)
        found["Analysis spread"] = (spread := field("analysis_spread")), Palette.of(AMBER, spread)
        increment = mean - field("forecast_mean")
        found["Increment: analysis minus forecast"] = increment, Palette.of(BALANCE, increment)
        return {with_units(title, self.variable.units): each for title, each in found.items()}


def _band(fields: Fields, x: np.ndarray, values: Mapping[str, np.ndarray]) -> list[Mark]:
    mean, spread = values["analysis_mean"], values["analysis_spread"]
    marks = [Mark("band", x, mean - spread, BLUE, "analysis ± spread", mean + spread)]
    marks += [
        Mark("line", x, values[f"{s}_mean"], STAGES[s], LABELS[s]) for s in LABELS if f"{s}_mean" in values
    ]
    return marks + ([Mark("dashed", x, values["truth"], BLACK, "truth")] if "truth" in fields else [])


def _kinds(fields: Fields, *more: str) -> list[str]:
    return [kind for kind in ("analysis_mean", "analysis_spread", "truth", *more) if kind in fields]


def over_time(
    fields: Fields, timeline: Timeline, across: int, start: Mapping[str, float] | None = None
) -> Figure:
    """For a variable of one value. A parameter changes slowly, and is shown all through, from its `start`."""
    variable, key = fields.variable, dict.fromkeys(fields.variable.grid.dimensions, 0)
    shown = timeline if variable.is_parameter else timeline.last(_RECENT_CYCLES)
    times, x = slice(timeline.cycles - shown.cycles, timeline.cycles), shown.x
    # A parameter's forecast is its last analysis.
    kinds = _kinds(
        fields, "reanalysis_mean", *["forecast_mean", "free_run_mean"] * (not variable.is_parameter)
    )
    values = {kind: shown.means(fields.read(kind, times, key)) for kind in kinds}
    if start:
        first = {"analysis_mean": start["mean"], "analysis_spread": start["spread"]}
        first |= {"truth": values["truth"][0]} if "truth" in values else {}
        x = np.append(shown.ends[0], x)
        values = {kind: np.append(first.get(kind, np.nan), each) for kind, each in values.items()}
    title = variable.name if variable.is_parameter else "Mean and spread"
    note = f"The last {shown.cycles} cycles." * (shown.cycles < timeline.cycles)
    marks = _band(fields, x, values)
    return Figure(plot(with_units(title, variable.units), shown.scale(across), marks, across, note=note))


def along_a_line(fields: Fields, timeline: Timeline, allowed: int) -> Figure:
    """For a variable with one axis: that against time, and the last cycle's curve."""
    variable, recent = fields.variable, timeline.last(_RECENT_CYCLES)
    raster = rasters.of_axes(variable.grid, int(np.clip(allowed // (6 * recent.cycles), 40, 300)))
    (along,), times = raster.scales, slice(timeline.cycles - recent.cycles, timeline.cycles)
    panels = fields.panels([times], raster)
    panels = {
        title: each for title, each in panels.items() if len(panels) < 5 or not title.startswith("Truth")
    }
    across, charts = 2 if len(panels) == 4 else 3, []
    x = dates(timeline.clock, float(recent.ends[0]), float(recent.ends[-1]), {2: 6, 3: 4}[across])
    for title, (values, palette) in panels.items():
        frame = Frame(x, along, across, 170)
        frame.parts.append(frame.image(palette.picture(values.T)))
        charts.append(Chart(title, frame.svg(title, grid=False), across, palette=palette))

    axis, last = raster.axes[0], slice(timeline.cycles - 1, timeline.cycles)
    order = np.argsort(places := axis.values[raster.key[axis.name]])
    curves = {kind: fields.read(kind, last, raster.key)[0, order] for kind in _kinds(fields, "forecast_mean")}
    title = with_units(f"At the end, {_moment(timeline, timeline.cycles)}", variable.units)
    charts += plot(title, along, _band(fields, places[order], curves), 1)
    words = f"At {raster.words}. " * bool(raster.words)
    return Figure(charts, words + f"The last {recent.cycles} cycles." * (recent.cycles < timeline.cycles))


def _moment(timeline: Timeline, cycle: int) -> str:
    return "time " * (not timeline.clock.calendar) + timeline.clock.label(float(timeline.ends[cycle]))


def _dots(frame: Frame, raster: Raster, sample: Mapping[str, np.ndarray], variable: str, most: int) -> str:
    names = [column_name(axis) for axis in raster.axes]
    if not set(names) <= set(sample["coordinates"].dtype.names or ()):
        return ""
    rows = np.flatnonzero(sample["variable"] == variable)
    rows = rows[some_of(len(rows), most)]
    y, x = (sample["coordinates"][name][rows] for name in names)
    if raster.axes[1].role == LONGITUDE:
        x = x - 360 * np.round((x - (frame.x.low + frame.x.high) / 2) / 360)
    expected = np.hypot(sample["error"], sample["forecast_spread"])
    level = _INNOVATIONS.levels(((sample["value"] - sample["forecast"]) / expected)[rows], _DOT_COLOURS)
    status, size = (
        sample["status"][rows],
        float(np.clip(0.4 * np.sqrt(frame.width * frame.height / most), 3, 6)),
    )
    paths = []
    for kind, own in {"dots": status == Status.ASSIMILATED, "squares": status == Status.VERIFIED}.items():
        paths.append(frame.path(Mark(kind, x[own], y[own], GREY), size + 1.2))
        for number, colour in enumerate(_INNOVATIONS.colours(_DOT_COLOURS)):
            chosen = own & (level == number)
            paths.append(frame.path(Mark(kind, x[chosen], y[chosen], f"#{colour.tobytes().hex()}"), size))
    rejected = status == Status.OUTLIER
    return "".join([*paths, frame.path(Mark("dots", x[rejected], y[rejected], BLACK), size + 1.2)])


def _layers(parts: Sequence[str]) -> list[str]:
    return [f'<g class="frame{" on" * (i == len(parts) - 1)}">{part}</g>' for i, part in enumerate(parts)]


def _shape(raster: Raster) -> float:
    """Height over width, true to the distances where that leaves something to see."""
    (y, x), (up, along) = raster.axes, raster.scales
    if not (y.horizontal and x.horizontal):
        return 0.55
    squeeze = max(np.cos(np.radians((up.low + up.high) / 2)), 0.2) if y.role == LATITUDE else 1
    return float(np.clip(abs((up.high - up.low) / (along.high - along.low)) / squeeze, 0.1, 1.3))


def stepping(
    fields: Fields, timeline: Timeline, samples: Samples, observed: np.ndarray, allowed: int
) -> Figure:
    """Maps in at most `allowed` bytes. `observed` counts each cycle's observations of the variable."""
    variable, grid, pictures = fields.variable, fields.variable.grid, 5 if "truth" in fields else 3
    dots = int(min(observed.max(), _MOST_DOTS, allowed // (4 * _FEWEST_FRAMES * _DOT_BYTES)))
    pixels = min(_MOST_PIXELS, max(allowed // (2 * _FEWEST_FRAMES * pictures), 1000))
    if grid.mesh:
        wet = np.isfinite(fields.read("analysis_mean", slice(0, 1), rasters.mesh_slice(grid)[0])[0])
        raster = rasters.of_mesh(grid, pixels, wet)
    else:
        raster = rasters.of_axes(grid, pixels)
    each = pictures * (raster.cells.size + _PICTURE_BYTES) + dots * _DOT_BYTES + 2000
    # A cycle with no observations has no increment to show.
    worth = np.flatnonzero(observed) if observed.any() else np.arange(timeline.cycles)
    worth = np.union1d(worth, [timeline.cycles - 1])
    rows = worth[some_of(len(worth), min(max(allowed // each, 1), _MOST_FRAMES))].tolist()
    panels = fields.panels([slice(row, row + 1) for row in rows], raster)

    shape, count = _shape(raster), len(panels) + bool(dots)
    across = 1 if shape < 0.25 else 2 if shape < 0.7 or (count == 4 and shape < 0.9) else 3

    def new_frame() -> Frame:
        frame = Frame(raster.scales[1], raster.scales[0], across)
        frame.height = shape * frame.width
        return frame

    charts = []
    for title, (values, palette) in panels.items():
        frame = new_frame()
        frame.parts += _layers([frame.image(palette.picture(each)) for each in values])
        charts.append(Chart(title, frame.svg(title, grid=False), across, palette=palette))
    frame, title = new_frame(), "Observations"
    layers = [_dots(frame, raster, samples.of(row + 1), variable.name, dots) for row in rows if dots]
    if any(layers):
        frame.parts += [frame.image(_BLANK.picture(next(iter(panels.values()))[0][-1])), *_layers(layers)]
        note = "Innovations over their expected size. Squares are withheld, black dots rejected."
        note += " All levels are shown." * bool(raster.words) + " Not all are drawn." * bool(
            observed.max() > dots
        )
        charts.append(Chart(title, frame.svg(title, grid=False), across, palette=_INNOVATIONS, note=note))
    words = f"At {raster.words}. " * bool(raster.words)
    words += f"{len(rows)} of the {timeline.cycles:,} cycles are shown." * (len(rows) < timeline.cycles)
    return Figure(charts, words, [f"cycle {row + 1:,}, {_moment(timeline, row + 1)}" for row in rows])
