"""Drawing charts with matplotlib: as figures for a user or a file, and as SVG and images for a page.

Nothing here uses pyplot, so no backend or display is needed. Lengths are in the pixels of a web page, 96 to
the inch. Margins are worked out from the lengths of the labels, because matplotlib's layout engines draw each
figure twice, and every run ends by drawing dozens.
"""

import base64
import datetime as dt
import io
import itertools
import logging
import math
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any

import cftime
import numpy as np

from enkf_tasks.report.charts import (
    Chart,
    ColourScale,
    Curve,
    CurveChart,
    FieldMap,
    MapChart,
    ObservationMap,
    Points,
    Scale,
)
from enkf_tasks.report.wording import BLACK, GREY


@contextmanager
def _importing_quietly() -> Iterator[None]:
    """Keep matplotlib from logging about its font cache or the home folder, or failing on MPLBACKEND."""
    logger = logging.getLogger("matplotlib")
    level, backend = logger.level, None if "matplotlib" in sys.modules else os.environ.pop("MPLBACKEND", None)
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
        if backend is not None:
            os.environ["MPLBACKEND"] = backend
    if backend:
        # The user's own plots still get that backend, if it is installed here.
        with suppress(ValueError):
            sys.modules["matplotlib"].rcParams["backend"] = backend


with _importing_quietly():
    import matplotlib
    from matplotlib import ticker
    from matplotlib.artist import Artist
    from matplotlib.axis import Axis
    from matplotlib.backends.backend_agg import RendererAgg
    from matplotlib.backends.backend_svg import FigureCanvasSVG
    from matplotlib.collections import PathCollection, PolyCollection
    from matplotlib.colorbar import Colorbar
    from matplotlib.colors import Colormap, ListedColormap, Normalize
    from matplotlib.figure import Figure
    from matplotlib.font_manager import FontProperties
    from matplotlib.image import AxesImage
    from matplotlib.lines import Line2D
    from matplotlib.patches import Polygon
    from matplotlib.textpath import text_to_path
    from matplotlib.transforms import Affine2D
    from PIL import Image

_PIXELS_PER_INCH, _POINTS_PER_PIXEL = 96, 0.75
# By how many charts share a row of the page: a chart's width, the height of its curves, and its most x ticks.
_WIDTH, _HEIGHT, _X_TICKS = {1: 1100, 2: 538, 3: 351}, {1: 190, 2: 170, 3: 150}, {1: 10, 2: 6, 3: 4}
# The width of a digit, the height of a line of text, and the room for a legend's sample of a curve.
_DIGIT, _LINE, _HANDLE = 7.4, 17, 22
_RIGHT_MARGIN, _BAR_HEIGHT, _LONGEST_BAR = 18, 9, 380
_TEXT, _GRID, _MASKED, _ACTIVE = "#55626e", "#e8ebee", "#c9cdd1", "#eef1f3"
# With one more for masked cells, a pixel has six bits, which base64 makes one byte at most.
_COLOURS = 63
# A line with no more points than this has a dot at each.
_FEW_POINTS = 30
# A page's images of observations have this many pixels to one of the page, to stay sharp on a fine screen.
_OVERSAMPLING = 1.5
_FILE_DPI = 200
_MINUS = "\N{MINUS SIGN}"

_STYLE: dict[Any, Any] = {
    # This font comes with matplotlib, so the margins fit on every machine.
    "font.family": "DejaVu Sans",
    "font.size": 11.5 * _POINTS_PER_PIXEL,
    # A dollar sign in the name of a source or a variable is not mathematics.
    "text.parse_math": False,
    **dict.fromkeys(("text.color", "axes.labelcolor", "xtick.labelcolor", "ytick.labelcolor"), _TEXT),
    **dict.fromkeys(("axes.edgecolor", "xtick.color", "ytick.color"), GREY),
    **dict.fromkeys(("axes.linewidth", "xtick.major.width", "ytick.major.width", "grid.linewidth"), 0.75),
    **dict.fromkeys(("xtick.major.size", "ytick.major.size"), 3),
    **dict.fromkeys(("xtick.major.pad", "ytick.major.pad"), 2.5),
    "grid.color": _GRID,
    "axes.axisbelow": True,
    # A title's position that is given is not searched for.
    "axes.titley": 1.0,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "legend.frameon": False,
    "legend.borderpad": 0,
    "legend.borderaxespad": 0,
    "legend.handlelength": 1.4,
    "legend.handletextpad": 0.45,
    "legend.columnspacing": 1.0,
    "legend.labelspacing": 0.4,
    # Text stays text: it is smaller, quicker to write, and can be searched and edited.
    "svg.fonttype": "none",
    "pdf.fonttype": 42,
}


@contextmanager
def _own_style() -> Iterator[None]:
    """Use our settings within the block, whatever the user's are, and then put theirs back."""
    with matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_STYLE)
        yield


# Ticks

_DAY = 86400
_STEPS_WITHIN_A_DAY = (1, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200)
_STEPS_IN_SECONDS = (*_STEPS_WITHIN_A_DAY, *(days * _DAY for days in (1, 2, 5, 7, 14)))
_STEPS_IN_MONTHS = (1, 2, 3, 6, *(12 * years * 10**power for power in range(6) for years in (1, 2, 5)))
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def _multiples(low: float, high: float, step: int) -> range:
    return range(math.ceil(low / step - 1e-6) * step, math.floor(high / step + 1e-6) * step + 1, step)


class _CalendarTicks(ticker.Locator):
    """Round dates on any CF calendar, where matplotlib knows only the everyday one.

    Positions are days since 1970. On the everyday calendar those are matplotlib's own numbers for dates, so a
    user can add dated values to the figure.
    """

    def __init__(self, calendar: str, most: int) -> None:
        self._epoch, self._most = cftime.datetime(1970, 1, 1, calendar=calendar), most

    def position(self, date: Any) -> float:
        fields = ("year", "month", "day", "hour", "minute", "second", "microsecond")
        same = self._epoch.replace(**{name: getattr(date, name) for name in fields})
        return (same - self._epoch).total_seconds() / _DAY

    def _date(self, position: float) -> Any:
        return self._epoch + dt.timedelta(seconds=round(position * _DAY))

    def _view(self) -> tuple[float, float, int | None]:
        """Return the ends of the axis, and the seconds between ticks unless those are months apart."""
        assert self.axis
        low, high = sorted(self.axis.get_view_interval())
        fitting = (step for step in _STEPS_IN_SECONDS if (high - low) * _DAY <= self._most * step * 1.000001)
        return low, high, next(fitting, None)

    def _months_apart(self, days: float) -> int:
        return next(step for step in _STEPS_IN_MONTHS if days <= self._most * step * 30.5)

    def __call__(self) -> list[float]:
        low, high, seconds = self._view()
        if seconds:
            midnight = math.floor(low)
            since = _multiples((low - midnight) * _DAY, (high - midnight) * _DAY, seconds)
            return [midnight + each / _DAY for each in since]
        first, last = (12 * date.year + date.month - 1 for date in map(self._date, (low, high)))
        months = _multiples(first, last, self._months_apart(high - low))
        firsts = (self.position(self._epoch.replace(year=k // 12, month=k % 12 + 1)) for k in months)
        return [position for position in firsts if position >= low]

    def text(self, position: float, _: int | None = None) -> str:
        (low, high, seconds), date = self._view(), self._date(position)
        month = _MONTHS[date.month - 1]
        if not seconds:
            return f"{date.year}" if self._months_apart(high - low) >= 12 else f"{month} {date.year}"
        if not (date.hour or date.minute or date.second):
            return f"{date.day} {month}"
        return f"{date.hour:02}:{date.minute:02}" + (f":{date.second:02}" if seconds < 60 else "")

    def label(self) -> str:
        """Return the part of the date that the ticks leave out."""
        low, _, seconds = self._view()
        if not seconds:
            return ""
        first = self._date(low)
        if seconds >= _DAY:
            return str(first.year)
        return f"from {first.day} {_MONTHS[first.month - 1]} {first.year}"


def _degrees(sides: str) -> ticker.Formatter:
    """Return a formatter of longitudes if `sides` is WE, and of latitudes if it is SN."""

    def text(value: float, _: int | None) -> str:
        turned = round((value + 180) % 360 - 180, 9)
        return f"{abs(turned):.9g}°" + ("" if turned in (0, -180) else sides[int(turned > 0)])

    return ticker.FuncFormatter(text)


def _power_of_ten(value: float, _: int | None) -> str:
    # matplotlib's own labels are typeset as mathematics, which takes longer than the rest of the chart.
    return f"{value:g}" if 1e-3 <= value < 1e6 else f"1e{round(math.log10(value))}".replace("-", _MINUS)


def _round_numbers(most: int, whole: bool = False) -> ticker.Locator:
    return ticker.MaxNLocator(most + 1, steps=[1, 2, 5, 10], integer=whole)


def _positions(scale: Scale, values: Any) -> np.ndarray:
    """Return where values lie along an axis, which differs from them only for dates."""
    if scale.clock and scale.clock.calendar:
        start = _CalendarTicks(scale.clock.calendar, 1).position(scale.clock.moment(0))
        return start + np.asarray(values, float) / _DAY
    return np.asarray(values, float)


def _mark_axis(axis: Axis, scale: Scale, most: int) -> None:
    """Give an axis, whose limits are set, its ticks and its label."""
    locator, label = _round_numbers(most, scale.kind == "whole number"), scale.label
    formatter: ticker.Formatter = ticker.ScalarFormatter()
    if scale.named:
        locator = ticker.FixedLocator(list(scale.named))
        formatter = ticker.FixedFormatter(list(scale.named.values()))
    elif scale.clock and scale.clock.calendar:
        locator = _CalendarTicks(scale.clock.calendar, most)
        locator.set_axis(axis)
        formatter, label = ticker.FuncFormatter(locator.text), locator.label()
    elif scale.kind in ("longitude", "latitude"):
        if abs(scale.high - scale.low) > 30:
            locator = ticker.MaxNLocator(most + 1, steps=[1, 2, 3, 6, 9, 10])
        formatter, label = _degrees("WE" if scale.kind == "longitude" else "SN"), ""
    axis.set_major_locator(locator)
    axis.set_major_formatter(formatter)
    axis.label.set_text(label)


def _limits(low: float, high: float) -> tuple[float, float]:
    """Return the limits, moved apart if they are all but equal."""
    if abs(high - low) > 1e-9 * max(abs(low), abs(high), 1e-250):
        return low, high
    room = abs(low) / 10 if abs(low) > 1e-250 else 1
    return low - room, high + room


# Curves


def _plottable(values: np.ndarray) -> np.ndarray:
    """Return which values are known, and not so large that their differences overflow."""
    return np.abs(values) < 1e300


def _needs_logarithms(curves: Sequence[Curve]) -> bool:
    """Return whether the lines span orders of magnitude."""
    lines = [curve.y[_plottable(curve.y)] for curve in curves if curve.upper is None]
    # A spread that is zero for a season has no logarithm. One that dies out for good is best seen in them.
    if not lines or any(len(y) and y[-1] > 0 and (y == 0).any() for y in lines):
        return False
    positive = np.concatenate([y[y > 0] for y in lines])
    return bool(len(positive) and positive.max() > 100 * np.quantile(positive, 0.1))


def _y_limits(chart: CurveChart, logarithmic: bool) -> tuple[float, float]:
    shown = [curve for curve in chart.curves if not curve.backdrop] or chart.curves
    values = np.concatenate([y for curve in shown for y in (curve.y, curve.upper) if y is not None])
    values = values[_plottable(values)]
    if logarithmic:
        powers = np.log10(values[values > 0])
        last = math.ceil(powers.max())
        return 10.0 ** max(math.floor(powers.min()), last - 16), 10.0**last
    if chart.magnitudes or chart.curves[-1].kind == "bars" or not len(values):
        values = np.append(values, 0)
    if chart.reference is not None:
        values = np.append(values, chart.reference)
    low, high = float(values.min()), float(values.max())
    if low == high == 0:
        return 0, 1
    room = (0.06 if len(shown) == len(chart.curves) else 0.25) * (high - low)
    return _limits(low - room if low else 0, high + room)


def _artist(curve: Curve, scale: Scale) -> Artist:
    """Return what draws a curve. A line passes over unknown values."""
    known = _plottable(curve.y if curve.upper is None else curve.y + curve.upper)
    x, y = _positions(scale, curve.x[known]), curve.y[known]
    if curve.upper is not None:
        outline = np.c_[np.append(x, x[::-1]), np.append(y, curve.upper[known][::-1])]
        return Polygon(outline, facecolor=curve.colour, linewidth=0, alpha=0.22, label=curve.label)
    if curve.kind == "bars":
        corners = np.stack([x[:, None] + [-0.42, -0.42, 0.42, 0.42], y[:, None] * [0, 1, 1, 0]], axis=-1)
        return PolyCollection(list(corners), facecolors=curve.colour, linewidths=0, label=curve.label)
    line = Line2D(x, y, color=curve.colour, linewidth=1.2, markeredgewidth=0, label=curve.label)
    if curve.kind == "dashed":
        line.set(linewidth=1.0, dashes=(3.8, 2.3))
    elif curve.kind == "dots":
        line.set_linestyle("none")
    if curve.kind == "dots" or len(x) <= (_FEW_POINTS if curve.kind == "line" else 1):
        line.set(marker="o", markersize=2.7 if len(x) > 100 else 3.4)
    return line


# Maps

# By an observation's status: its label, its marker, and its colour unless its innovation gives that.
_MARKERS = {
    "assimilated": ("assimilated", "o", None),
    "verified": ("withheld", "s", None),
    "outlier": ("rejected", "o", BLACK),
}


@cache
def _colour_map(name: str) -> Colormap:
    return matplotlib.colormaps[name].resampled(_COLOURS).with_extremes(bad=_MASKED)


def _norm(colours: ColourScale) -> Normalize:
    return Normalize(*_limits(colours.low, colours.high))


def _show_points(markers: dict[str, PathCollection], points: Points) -> None:
    for status, collection in markers.items():
        own = points.status == status
        collection.set_offsets(np.c_[points.x[own], points.y[own]])
        if not _MARKERS[status][2]:
            collection.set_array(points.innovation[own])


@lru_cache(maxsize=256)
def _text_width(text: str) -> float:
    return text_to_path.get_text_width_height_descent(text, FontProperties(), False)[0] / _POINTS_PER_PIXEL


def _legend_columns(labels: Sequence[str], width: float) -> int:
    """Return the most columns in which the labels, in rows from left to right, fit the width."""
    for columns in range(len(labels), 1, -1):
        widths = (max(map(_text_width, labels[column::columns])) + _HANDLE + 12 for column in range(columns))
        if sum(widths) - 12 <= width:
            return columns
    return 1


def _shortened(text: str, width: float) -> str:
    """Return the text, without its middle if it is wider than `width`."""
    if _text_width(text) <= width:
        return text
    kept = max(int(0.45 * len(text) * width / _text_width(text)), 1)
    return f"{text[:kept]}…{text[-kept:]}"


class _Sheet:
    """A figure with one pair of axes, for curves or for maps, on which each chart replaces the one before.

    Making axes and their ticks is half of matplotlib's work on a small chart, so a page reuses its sheets.
    """

    def __init__(self, for_maps: bool) -> None:
        self.figure = Figure(dpi=_PIXELS_PER_INCH)
        self.axes = self.figure.add_axes((0, 0, 1, 1))
        self.axes.set_autoscale_on(False)
        self.markers: dict[str, PathCollection] = {}
        self.drawn: list[Artist] = []
        self._bar: Colorbar | None = None
        if not for_maps:
            self.axes.spines[["left", "top", "right"]].set_visible(False)
            self.axes.tick_params(axis="y", left=False, gridOn=True)

    def draw(self, chart: Chart, across: int, with_heading: bool) -> None:
        """Draw a chart at the size of which `across` fill a row of the page."""
        for artist in [*self.drawn, *self.figure.legends]:
            artist.remove()
        self.axes.set_xlim(_limits(*_positions(chart.x, [chart.x.low, chart.x.high])))
        _mark_axis(self.axes.xaxis, chart.x, _X_TICKS[across])
        if isinstance(chart, CurveChart):
            keys = self._draw_curves(chart)
        else:
            assert isinstance(chart, FieldMap | ObservationMap)
            keys = self._draw_map(chart, across)
        self._lay_out(chart, across, keys, with_heading)

    def _draw_curves(self, chart: CurveChart) -> list[Artist]:
        """Draw the curves, and return those that the legend names."""
        axes, logarithmic = (
            self.axes,
            chart.logarithmic or (chart.magnitudes and _needs_logarithms(chart.curves)),
        )
        if axes.get_yscale() == "log":
            axes.set_yscale("linear")
        axes.set_ylim(_y_limits(chart, logarithmic))
        if logarithmic:
            axes.set_yscale("log")
            axes.yaxis.set_major_locator(ticker.LogLocator(numticks=6))
            axes.yaxis.set_major_formatter(ticker.FuncFormatter(_power_of_ten))
            axes.yaxis.set_minor_locator(ticker.NullLocator())
        else:
            _mark_axis(axes.yaxis, Scale(0, 1), 4)
        curves = [axes.add_artist(_artist(curve, chart.x)) for curve in chart.curves]
        self.drawn = list(curves)
        if chart.reference is not None:
            self.drawn.append(axes.axhline(chart.reference, color=_TEXT, linewidth=0.7))
        return curves if chart.legend else []

    def _draw_map(self, chart: FieldMap | ObservationMap, across: int) -> list[Artist]:
        """Draw the last frame and its colour bar, and return the markers that the legend names."""
        axes, height = self.axes, chart.aspect * _WIDTH[across]
        axes.set_ylim(_limits(chart.y.low, chart.y.high))
        _mark_axis(axes.yaxis, chart.y, int(np.clip(height // 24, 2, 5)))
        colours: dict[str, Any] = {"cmap": _colour_map(chart.colours.name), "norm": _norm(chart.colours)}
        extent = (*axes.get_xlim(), *axes.get_ylim())
        image = AxesImage(axes, origin="lower", extent=extent, interpolation="none")
        self.drawn, self.markers, keys = [axes.add_image(image)], {}, []
        coloured: Any = image
        if isinstance(chart, FieldMap):
            image.set(data=chart.frames[-1], **colours)
        else:
            image.set(data=chart.masked * 1.0, cmap=ListedColormap([_ACTIVE, _MASKED]), norm=Normalize(0, 1))
            most = max(len(points.x) for points in chart.frames)
            size = _POINTS_PER_PIXEL * np.clip(0.4 * np.sqrt(_WIDTH[across] * height / most), 3.5, 6.5)
            for status, (label, marker, colour) in _MARKERS.items():
                look = {"color": colour} if colour else {"c": [], "edgecolors": GREY, **colours}
                self.markers[status] = axes.scatter([], [], size**2, marker=marker, linewidths=0.45, **look)
                if any((points.status == status).any() for points in chart.frames):
                    key = Line2D([], [], linestyle="none", marker=marker, markersize=4.5, label=label)
                    key.set(markerfacecolor=colour or "white", markeredgecolor=colour or GREY)
                    keys.append(key)
            _show_points(self.markers, chart.frames[-1])
            self.drawn += self.markers.values()
            coloured = self.markers["assimilated"]
        if self._bar:
            self._bar.update_normal(coloured)
        else:
            self._bar = self.figure.colorbar(
                coloured, self.figure.add_axes((0, 0, 1, 1)), orientation="horizontal"
            )
            self._bar.outline.set_edgecolor(_GRID)
        self._bar.locator = _round_numbers(5)
        return list(keys)

    def _lay_out(self, chart: Chart, across: int, keys: Sequence[Artist], with_heading: bool) -> None:
        """Size the figure, and stack the heading, the axes, the colour bar and the legend in it."""
        figure, axes, whole = self.figure, self.axes, _WIDTH[across]
        numbers = axes.yaxis.get_major_formatter()
        low, high = sorted(axes.get_ylim())
        ticks = axes.yaxis.get_majorticklocs()
        texts = [
            t for at, t in zip(ticks, numbers.format_ticks(list(ticks)), strict=True) if low <= at <= high
        ]
        left = max(12 + _DIGIT * max(map(len, texts), default=0), 40) + (16 if axes.get_ylabel() else 0)
        width = whole - left - _RIGHT_MARGIN
        height = chart.aspect * width if isinstance(chart, MapChart) else _HEIGHT[across]

        # A common power of ten stands above the y axis, and below the right end of a colour bar.
        top = (22 if numbers.get_offset() else 8) + (40 if with_heading else 0)
        bar_top = top + height + 23 + (15 if axes.get_xlabel() else 0)
        legend_top = bar_top
        if self._bar:
            bar_numbers = self._bar.ax.xaxis.get_major_formatter()
            bar_numbers.format_ticks(list(self._bar.get_ticks()))
            legend_top += _BAR_HEIGHT + 26 + (15 if bar_numbers.get_offset() else 0)
        labels = [_shortened(str(key.get_label()), whole - left - _HANDLE - 4) for key in keys]
        columns = _legend_columns(labels, whole - left)
        total = legend_top + _LINE * math.ceil(len(keys) / columns) + (8 if with_heading else 0)

        def box(above: float, wide: float, high: float) -> tuple[float, float, float, float]:
            return left / whole, 1 - (above + high) / total, wide / whole, high / total

        figure.set_size_inches(whole / _PIXELS_PER_INCH, total / _PIXELS_PER_INCH)
        axes.set_position(box(top, width, height))
        axes.xaxis.set_label_coords(0.5, -23 / height)
        axes.yaxis.set_label_coords((16 - left) / width, 0.5)
        if self._bar:
            self._bar.ax.set_position(box(bar_top + 3, min(width, _LONGEST_BAR), _BAR_HEIGHT))
        if keys:
            # matplotlib fills a legend column by column, and drops a label that starts with an underscore.
            order = [i for column in range(columns) for i in range(column, len(keys), columns)]
            corner = (left / whole, 1 - (legend_top + 2) / total)
            legend = figure.legend(
                [keys[i] for i in order],
                ["."] * len(keys),
                loc="upper left",
                bbox_to_anchor=corner,
                ncols=columns,
            )
            for text, i in zip(legend.get_texts(), order, strict=True):
                text.set_text(labels[i])
        if with_heading:
            subtitle = " · ".join(filter(None, [chart.subject, chart.extent]))
            figure.suptitle(
                chart.title, x=8 / whole, y=1 - 7 / total, ha="left", size=10, weight="bold", color=BLACK
            )
            figure.text(8 / whole, 1 - 38 / total, _shortened(subtitle, whole - 16))


def natural_across(chart: Chart) -> int:
    """Return how many such charts suit a row of the page: fewer, the wider a map is."""
    if not isinstance(chart, MapChart):
        return 2
    return 1 if chart.aspect < 0.25 else 2 if chart.aspect < 0.7 else 3


def draw(chart: Chart) -> Figure:
    """Return a new figure of the chart, with its title."""
    with _own_style():
        sheet = _Sheet(isinstance(chart, MapChart))
        sheet.draw(chart, min(natural_across(chart), 2), with_heading=True)
        # Ticks take their look from the settings when they are first asked for, so that must happen here.
        for axes in sheet.figure.axes:
            axes.xaxis.get_major_ticks()
            axes.yaxis.get_major_ticks()
    return sheet.figure


def save(chart: Chart, path: Path, file_format: str) -> None:
    """Write the chart's figure as `pdf` or `png`, with no date, so that its bytes never vary."""
    with _own_style():
        metadata = {"CreationDate": None} if file_format == "pdf" else {}
        draw(chart).savefig(path, format=file_format, dpi=_FILE_DPI, metadata=metadata)


# Figures on a page


@dataclass(frozen=True)
class Embedded:
    """A chart for a page, whose title and note are the page's own text.

    A map's `svg` has only its axes, colour bar and legend. Under it lie the `backdrop`, if any, and one of
    the `frames`. Those are images' addresses, which fill the `box`: left, top, width and height, in per cent.
    """

    chart: Chart
    across: int
    svg: str
    box: tuple[float, ...] = ()
    frames: Sequence[str] = ()
    backdrop: str = ""


def _address(picture: Image.Image) -> str:
    file = io.BytesIO()
    picture.save(file, "png", compress_level=4)
    return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()


def _field_images(image: AxesImage, frames: np.ndarray) -> list[str]:
    """Return an image of each frame, with a pixel for each value, in the colours of the one that is drawn."""
    colours = image.get_cmap()
    palette = colours(np.append((np.arange(colours.N) + 0.5) / colours.N, np.nan), bytes=True)[
        :, :3
    ].tobytes()
    addresses = []
    for values in frames:
        with np.errstate(over="ignore"):
            levels = np.clip(np.ma.getdata(image.norm(values[::-1])) * colours.N, 0, colours.N - 1)
        picture = Image.fromarray(np.where(np.isnan(levels), colours.N, levels).astype(np.uint8))
        picture.putpalette(palette)
        addresses.append(_address(picture))
    return addresses


def _point_images(sheet: _Sheet, frames: Sequence[Points]) -> list[str]:
    """Return a transparent image of each frame's markers, which is far smaller than they are as SVG."""
    axes = sheet.axes
    width, height = (round(_OVERSAMPLING * length) for length in axes.bbox.size)
    renderer = RendererAgg(width, height, _OVERSAMPLING * _PIXELS_PER_INCH)
    sheet.figure.set_dpi(renderer.dpi)
    for collection in sheet.markers.values():
        collection.set(offset_transform=axes.transLimits + Affine2D().scale(width, height), clip_on=False)
    addresses = []
    for points in frames:
        renderer.clear()
        _show_points(sheet.markers, points)
        for collection in sheet.markers.values():
            collection.draw(renderer)
        picture = Image.fromarray(np.asarray(renderer.buffer_rgba()))
        addresses.append(_address(picture.quantize(128, Image.Quantize.FASTOCTREE)))
    sheet.figure.set_dpi(_PIXELS_PER_INCH)
    return addresses


def _inline(document: str) -> str:
    """Return an SVG document as an element of a page, without what would repeat there or cannot be seen."""
    view = re.search(r'viewBox="[^"]*"', document)
    assert view
    body = document[document.index('<g id="figure_1"') :]
    body = re.sub(r'<g id="[^"]*"', "<g", re.sub(r">\s+<", "><", body))
    body = re.sub(
        r' d="[^"]*"', lambda path: " ".join(["", *re.sub(r"(?<=\.\d)\d+", "", path[0]).split()]), body
    )
    return f"<svg {view[0]}>{body}"


class PageArtist:
    """Draws the charts of one page. Make it with `page_artist`."""

    def __init__(self) -> None:
        self._sheets: dict[bool, _Sheet] = {}
        self._numbers = itertools.count()

    def embed(self, chart: Chart, across: int) -> Embedded:
        """Draw a chart, of which `across` fill a row."""
        is_map = isinstance(chart, MapChart)
        if is_map not in self._sheets:
            self._sheets[is_map] = _Sheet(is_map)
            self._sheets[is_map].figure.patch.set_visible(False)
            self._sheets[is_map].axes.patch.set_visible(False)
        sheet = self._sheets[is_map]
        sheet.draw(chart, across, with_heading=False)
        images: dict[str, Any] = {}
        if isinstance(chart, FieldMap):
            images = {"frames": _field_images(sheet.axes.images[0], chart.frames)}
        elif isinstance(chart, ObservationMap):
            (backdrop,) = _field_images(sheet.axes.images[0], chart.masked[None] * 1.0)
            images = {"frames": _point_images(sheet, chart.frames), "backdrop": backdrop}
        if images:
            box = sheet.axes.get_position()
            images["box"] = (100 * box.x0, 100 * (1 - box.y1), 100 * box.width, 100 * box.height)
            for artist in sheet.drawn:
                artist.set_visible(False)
        # The ids within an SVG are random unless they have a salt, and must differ between a page's figures.
        matplotlib.rcParams["svg.hashsalt"] = str(next(self._numbers))
        document = io.StringIO()
        FigureCanvasSVG(sheet.figure).print_svg(document, metadata={"Date": None})
        # Writing SVG leaves the figure at 72 dots to the inch.
        sheet.figure.set_dpi(_PIXELS_PER_INCH)
        return Embedded(chart, across, _inline(document.getvalue()), **images)


@contextmanager
def page_artist() -> Iterator[PageArtist]:
    """Yield an artist for one page, which draws in our style for as long as the block lasts."""
    with _own_style(), warnings.catch_warnings():
        # The browser sets the text, and has fonts for the scripts that matplotlib's lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield PageArtist()
