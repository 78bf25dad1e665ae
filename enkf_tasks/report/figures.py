"""The report's figures."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from enkf_tasks.grids.grid import LONGITUDE, VERTICAL
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import Window
from enkf_tasks.report import LABELS, maps
from enkf_tasks.report.maps import axis_label, with_units

# Okabe and Ito's colours, which the colour-blind can tell apart.
_COLOURS = {"free_run": "#777777", "forecast": "#E69F00", "analysis": "#0072B2", "reanalysis": "#009E73"}
_MOST_PIXELS = 600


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
    axes.set_title(with_units(title, units), loc="left", fontsize=10)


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


def _band(
    axes: Any, x: np.ndarray, field: Callable[[str], np.ndarray], stages: Sequence[str], twin: bool
) -> None:
    mean, spread = field("analysis_mean"), field("analysis_spread")
    style = {"color": _COLOURS["analysis"], "alpha": 0.2, "linewidth": 0}
    axes.fill_between(x, mean - spread, mean + spread, label="analysis spread", **style)
    for stage in stages:
        _line(axes, x, field(f"{stage}_mean"), color=_COLOURS[stage], label=f"{LABELS[stage]} mean")
    if twin:
        _line(axes, x, field("truth"), color="black", label="truth")


def _reader(estimates: netCDF4.Dataset, variable: Variable, key: tuple) -> Callable[[str], np.ndarray]:
    return lambda name: np.ma.filled(estimates[f"{variable.name}_{name}"][key], np.nan)


def history_figure(estimates: netCDF4.Dataset, diagnostics: xr.Dataset, variable: Variable) -> Figure:
    """For a variable of one value: its mean and spread over time."""
    figure, (axes,), time = _over_time(diagnostics, 1)
    figure.set_figheight(2.6)
    # A parameter's forecast is its last analysis, and among many cycles any forecast is hidden by them.
    stages = ["forecast"] * (not variable.is_parameter and len(time) <= 300) + ["analysis"]
    stages += ["reanalysis"] * (f"{variable.name}_reanalysis_mean" in estimates.variables)
    field = _reader(estimates, variable, (slice(None), *(0 for _ in variable.grid.axes)))
    _band(axes, time, field, stages, f"{variable.name}_truth" in estimates.variables)
    axes.set_title(with_units(variable.name, variable.units), loc="left", fontsize=10)
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    return figure


def last_cycle_figure(estimates: netCDF4.Dataset, variable: Variable, window: Window) -> tuple[Figure, str]:
    """Maps, or curves where the variable has one axis; and words for the slice that is shown."""
    grid = variable.grid
    shown = [i for i in grid.horizontal + grid.levels if grid.shape[i] > 1][:2]
    shown.sort(key=lambda i: (grid.axes[i].role in (LONGITUDE, "x"), grid.axes[i].role != VERTICAL, i))
    cut = {i: slice(None, None, -(-grid.shape[i] // _MOST_PIXELS)) for i in shown}
    if grid.mesh:
        shown, cut = list(grid.horizontal), dict.fromkeys(grid.horizontal, slice(None))
    level = {i: int(np.abs(axis.values).argmin()) for i, axis in enumerate(grid.axes) if i not in shown}
    slice_words = ", ".join(f"{grid.axes[i].name} = {grid.axes[i].values[at]:g}" for i, at in level.items())
    read = _reader(estimates, variable, (-1, *((level | cut)[i] for i in range(len(grid.axes)))))
    kept = {i: grid.axes[i].values[cut[i]] for i in shown}
    along = [replace(grid.axes[i], size=len(values), coordinate=values) for i, values in kept.items()]
    twin = f"{variable.name}_truth" in estimates.variables
    if len(shown) == 1 and not grid.mesh:
        figure = Figure(figsize=(11, 3.2), layout="constrained")
        axes, order = figure.subplots(), np.argsort(along[0].values)
        _band(axes, along[0].values[order], lambda name: read(name)[order], ("forecast", "analysis"), twin)
        axes.set(xlabel=axis_label(along[0]), ylabel=with_units(variable.name, variable.units))
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
        return figure, slice_words

    def field(name: str) -> np.ndarray:
        return read(name).T if shown != sorted(shown) else read(name)

    mean = field("analysis_mean")
    panels = {"Analysis mean": (mean, "viridis"), "Analysis spread": (field("analysis_spread"), "cividis")}
    panels["Analysis minus forecast"] = (mean - field("forecast_mean"), "RdBu_r")
    if twin:
        panels["Analysis minus truth"] = (mean - field("truth"), "RdBu_r")
    picture = maps.of_mesh(panels, grid.surface) if grid.mesh else maps.Picture(panels, along[0], along[1])
    return maps.draw(picture, variable, window), slice_words
