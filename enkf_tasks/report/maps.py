"""A variable at the last cycle, as maps or sections."""

from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL, Axis, Grid
from enkf_tasks.grids.levels import direction
from enkf_tasks.grids.search import columns_around
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import Status, Window, column_name

_MOST_DOTS = 5000
# Pixels in the picture of a mesh.
_PIXELS = 60_000


@dataclass(frozen=True)
class Picture:
    """Panels by title, each with its colours: (y, x) on two axes, or else values at `spots` (x, y)."""

    panels: dict[str, tuple[np.ndarray, str]]
    y: Axis
    x: Axis
    spots: tuple[np.ndarray, np.ndarray] | None = None


def with_units(text: str, units: str) -> str:
    # A dollar sign would start matplotlib's maths mode.
    return (f"{text} ({units})" if units and units != "1" else text).replace("$", r"\$")


def axis_label(axis: Axis) -> str:
    return {LONGITUDE: "longitude", LATITUDE: "latitude"}.get(axis.role) or with_units(axis.name, axis.units)


def _in_one_piece(lon: np.ndarray) -> np.ndarray:
    """Longitudes that begin after their widest gap, or at the date line if they go all round."""
    circle = np.sort((lon + 180) % 360 - 180)
    gaps = np.diff(circle, append=circle[0] + 360)
    west = circle[gaps.argmax()] + gaps.max() / 2 - 360 if gaps.max() > 10 else -180
    joined = (lon - west) % 360 + west
    return joined + 360 * (joined.min() < -180 and joined.max() < 0)


def of_mesh(panels: dict[str, tuple[np.ndarray, str]], surface: Grid) -> Picture:
    """Each pixel shows the column that weighs most there, so seams, folds and poles need no care."""
    mesh = surface.mesh
    assert mesh
    x, y = (each[mesh.placed].astype(float) for each in (mesh.x, mesh.y))
    x = _in_one_piece(x) if surface.spherical else x
    width, height = (float(np.ptp(each)) or float(np.ptp(x) + np.ptp(y)) for each in (x, y))
    across = int(np.clip(np.sqrt(_PIXELS * width / height), 60, 1000))

    def axis(i: int, values: np.ndarray, span: float, size: int) -> Axis:
        centres = np.linspace(-0.5, 0.5, size) * span + (values.min() + values.max()) / 2
        return Axis(mesh.names[i], size, mesh.roles[i], centres, attributes={"units": mesh.units})

    along_x, along_y = axis(0, x, width, across), axis(1, y, height, _PIXELS // across)
    pixels = Grid((along_y, along_x))
    wet = np.isfinite(next(iter(panels.values()))[0])
    found = columns_around(surface, pixels.coordinates(np.arange(pixels.size)), pixels.size, wet)
    if found.inside.mean() < 0.02:
        # Stations, or a line of them, cover no area.
        at_spots = {title: (values[mesh.placed], colours) for title, (values, colours) in panels.items()}
        return Picture(at_spots, along_y, along_x, (x, y))
    column = found.index[np.arange(pixels.size), found.weight.argmax(axis=1)]
    shown = {
        title: (np.where(found.inside, values.ravel()[column], np.nan).reshape(pixels.shape), colours)
        for title, (values, colours) in panels.items()
    }
    return Picture(shown, along_y, along_x)


def draw(picture: Picture, variable: Variable, window: Window) -> Figure:
    panels, y, x = picture.panels, picture.y.values, picture.x.values
    wide = picture.y.horizontal and np.ptp(x) > 1.5 * np.ptp(y)
    height = 9.5 * float(np.clip(np.ptp(y) / np.ptp(x), 0.13, 0.33)) + 0.5
    figure = Figure(
        figsize=(11, height * len(panels) if wide else 11 / len(panels) + 0.4), layout="constrained"
    )
    every_axes = figure.subplots(*((len(panels), 1) if wide else (1, len(panels))), sharex=True, sharey=True)
    for axes, (title, (values, colours)) in zip(every_axes, panels.items(), strict=True):
        limit = float(np.nan_to_num(np.abs(values)).max()) or 1.0
        limits = {"vmin": -limit, "vmax": limit} if colours == "RdBu_r" else {}
        scale = colormaps[colours].with_extremes(bad="#bbbbbb")
        if picture.spots:
            axes.set_facecolor("#bbbbbb")
            drawn = axes.scatter(*picture.spots, c=values, s=30, cmap=scale, **limits)
        else:
            order = np.argsort(x)
            drawn = axes.pcolormesh(x[order], y, values[:, order], cmap=scale, shading="nearest", **limits)
        bar = figure.colorbar(
            drawn, ax=axes, location="right" if wide else "bottom", pad=0.01 if wide else 0.03
        )
        if not wide:
            bar.ax.locator_params(nbins=4)
            axes.locator_params(axis="x", nbins=3)
        axes.set_title(with_units(title, variable.units), loc="left", fontsize=10)
        axes.set(xlabel=axis_label(picture.x), ylabel=axis_label(picture.y))
        axes.label_outer()
    if picture.y.role == VERTICAL and y.min() >= 0 and direction(picture.y) <= 0:
        every_axes[0].invert_yaxis()
    rows = np.flatnonzero((window.variable == variable.name) & (window.status == Status.ASSIMILATED))
    names = [column_name(axis) for axis in (picture.y, picture.x)]
    if len(rows) and set(names) <= set(window.coordinates.dtype.names or ()):
        at_y, at_x = (window.coordinates[name][rows[:: -(-len(rows) // _MOST_DOTS)]] for name in names)
        if picture.x.role == LONGITUDE:
            at_x = at_x - 360 * np.round((at_x - (x.min() + x.max()) / 2) / 360)
        every_axes[2].plot(at_x, at_y, ".", color="black", markersize=2, scalex=False, scaley=False)
    return figure
