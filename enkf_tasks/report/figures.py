"""The report's figures."""

from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL, Axis
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import Status, Window, column_name
from enkf_tasks.report import LABELS

# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = {"free_run": "#777777", "forecast": "#E69F00", "analysis": "#0072B2", "reanalysis": "#009E73"}
_MOST_PIXELS = 600


def _with_units(text: str, units: str) -> str:
    # A dollar sign would start matplotlib's maths mode.
    return (f"{text} ({units})" if units and units != "1" else text).replace("$", r"\$")


def _over_time(diagnostics: xr.Dataset, panels: int) -> tuple[Figure, Any, np.ndarray]:
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    axes = figure.subplots(1, panels, squeeze=False)[0]
    time = diagnostics["time"].values
    # Matplotlib cannot draw the dates of other calendars.
    by_number = time.dtype == object
    for each in axes:
        each.grid(alpha=0.3)
        each.spines[["top", "right"]].set_visible(False)
        if time.dtype.kind == "M":
            each.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=7))
            each.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        else:
            each.set_xlabel("cycle" if by_number else "time")
    return figure, axes, np.arange(1, len(time) + 1) if by_number else time


def _line(axes: Any, time: np.ndarray, values: np.ndarray, **style: Any) -> None:
    known = np.isfinite(values)
    axes.plot(
        time[known],
        values[known],
        marker="o" if known.sum() <= 30 else None,
        markersize=3,
        linewidth=1.4,
        **style,
    )


def _by_stage(axes: Any, time: np.ndarray, data: xr.Dataset, kind: str, title: str, units: str) -> None:
    for stage, label in LABELS.items():
        if f"{stage}_{kind}" in data:
            _line(axes, time, data[f"{stage}_{kind}"].values, color=_COLOURS[stage], label=label)
    axes.set_title(_with_units(title, units), loc="left", fontsize=10)


def _finish(figure: Figure, from_zero: Any) -> Figure:
    top = max(each.get_ylim()[1] for each in from_zero)
    for each in from_zero:
        each.set_ylim(0, top if top > 0 else 1)
    figure.legend(
        *from_zero[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    return figure


def state_figure(diagnostics: xr.Dataset, variable: Variable) -> Figure:
    data = diagnostics.sel(variable=variable.name)
    twin = "analysis_state_error" in data
    figure, axes, time = _over_time(data, 1 + twin)
    if twin:
        _by_stage(axes[0], time, data, "state_error", "RMS error against the truth", variable.units)
    _by_stage(axes[-1], time, data, "state_spread", "RMS spread of the ensemble", variable.units)
    return _finish(figure, axes)


def source_figure(diagnostics: xr.Dataset, source: str, units: str) -> Figure:
    data = diagnostics.sel(source=source)
    figure, axes, time = _over_time(data, 3)
    _by_stage(axes[0], time, data, "rmse", "RMS of observation minus estimate", units)
    _by_stage(axes[1], time, data, "bias", "Mean of observation minus estimate", units)
    axes[1].axhline(0, color="black", linewidth=0.8)
    _line(axes[2], time, data["innovation_ratio"].values, color=_COLOURS["forecast"])
    axes[2].axhline(1, color="black", linewidth=0.8)
    axes[2].set_ylim(bottom=0)
    axes[2].set_title("Innovation ratio (1 is consistent)", loc="left", fontsize=10)
    return _finish(figure, axes[:1])


def inflation_figure(diagnostics: xr.Dataset) -> Figure:
    figure, (axes,), time = _over_time(diagnostics, 1)
    figure.set_figheight(2.4)
    _line(
        axes,
        time,
        diagnostics["inflation"].values,
        color=_COLOURS["analysis"],
        label="mean over observed places",
    )
    if (diagnostics["inflation_max"] > diagnostics["inflation"] + 1e-9).any():
        _line(axes, time, diagnostics["inflation_max"].values, color="#CC79A7", label="largest")
    axes.set_title("Inflation factor", loc="left", fontsize=10)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _axis_label(axis: Axis) -> str:
    return {LONGITUDE: "longitude", LATITUDE: "latitude"}.get(axis.role) or _with_units(
        axis.name, axis.attributes.get("units", "")
    )


def last_cycle_figure(estimates: netCDF4.Dataset, variable: Variable, window: Window) -> tuple[Figure, str]:
    """Maps, or curves where the variable has fewer than two axes; and words for the slice that is shown."""
    grid = variable.grid
    shown = [i for i in grid.horizontal + grid.levels if grid.shape[i] > 1][:2]
    shown.sort(key=lambda i: (grid.axes[i].role in (LONGITUDE, "x"), grid.axes[i].role != VERTICAL, i))
    level = {i: int(np.abs(axis.values).argmin()) for i, axis in enumerate(grid.axes) if i not in shown}
    cut = {i: slice(None, None, -(-grid.shape[i] // _MOST_PIXELS)) for i in shown}
    slice_words = ", ".join(f"{grid.axes[i].name} = {grid.axes[i].values[at]:g}" for i, at in level.items())

    def field(name: str) -> np.ndarray:
        key = (-1 if shown else slice(None), *((level | cut)[i] for i in range(len(grid.axes))))
        values = np.ma.filled(estimates[f"{variable.name}_{name}"][key], np.nan)
        return values.T if shown != sorted(shown) else values

    mean, spread = field("analysis_mean"), field("analysis_spread")
    twin = f"{variable.name}_truth" in estimates.variables
    if len(shown) < 2:
        figure = Figure(figsize=(11, 3.2), layout="constrained")
        axes = figure.subplots()
        x = grid.axes[shown[0]].values[cut[shown[0]]] if shown else np.arange(1, len(mean) + 1)
        axes.fill_between(
            x,
            mean - spread,
            mean + spread,
            color=_COLOURS["analysis"],
            alpha=0.2,
            linewidth=0,
            label="analysis spread",
        )
        for stage in ("forecast", "analysis"):
            _line(axes, x, field(f"{stage}_mean"), color=_COLOURS[stage], label=f"{stage} mean")
        if twin:
            _line(axes, x, field("truth"), color="black", label="truth")
        axes.set(
            xlabel=_axis_label(grid.axes[shown[0]]) if shown else "cycle",
            ylabel=_with_units(variable.name, variable.units),
        )
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
        return figure, slice_words
    panels = {"Analysis mean": (mean, "viridis"), "Analysis spread": (spread, "cividis")}
    panels["Analysis minus forecast"] = (mean - field("forecast_mean"), "RdBu_r")
    if twin:
        panels["Analysis minus truth"] = (mean - field("truth"), "RdBu_r")
    return (
        _maps(panels, variable, [grid.axes[i] for i in shown], [cut[i] for i in shown], window),
        slice_words,
    )


def _maps(
    panels: dict[str, tuple[np.ndarray, str]],
    variable: Variable,
    shown: list[Axis],
    cuts: list[slice],
    window: Window,
) -> Figure:
    y, x = (axis.values[cut] for axis, cut in zip(shown, cuts, strict=True))
    wide = shown[0].horizontal and np.ptp(x) > 1.5 * np.ptp(y)
    height = 9.5 * float(np.clip(np.ptp(y) / np.ptp(x), 0.13, 0.33)) + 0.5
    figure = Figure(
        figsize=(11, height * len(panels) if wide else 11 / len(panels) + 0.4), layout="constrained"
    )
    every_axes = figure.subplots(*((len(panels), 1) if wide else (1, len(panels))), sharex=True, sharey=True)
    for axes, (title, (values, colours)) in zip(every_axes, panels.items(), strict=True):
        limit = float(np.nan_to_num(np.abs(values)).max()) or 1.0
        limits = {"vmin": -limit, "vmax": limit} if colours == "RdBu_r" else {}
        mesh = axes.pcolormesh(
            x, y, values, cmap=colormaps[colours].with_extremes(bad="#bbbbbb"), shading="nearest", **limits
        )
        figure.colorbar(mesh, ax=axes, location="right" if wide else "bottom", pad=0.01 if wide else 0.03)
        axes.set_title(_with_units(title, variable.units), loc="left", fontsize=10)
        axes.set(xlabel=_axis_label(shown[1]), ylabel=_axis_label(shown[0]))
        axes.label_outer()
    if shown[0].role == VERTICAL and y.min() >= 0 and shown[0].attributes.get("positive") != "up":
        every_axes[0].invert_yaxis()
    rows = np.flatnonzero((window.variable == variable.name) & (window.status == Status.ASSIMILATED))
    if len(rows):
        at_y, at_x = (window.coordinates[column_name(axis)][rows[:: -(-len(rows) // 5000)]] for axis in shown)
        at_x = (at_x - x.min()) % 360 + x.min() if shown[1].role == LONGITUDE else at_x
        every_axes[2].plot(at_x, at_y, ".", color="black", markersize=2, scalex=False, scaley=False)
    return figure
