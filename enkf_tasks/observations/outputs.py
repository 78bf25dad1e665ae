"""Predicting observations from the model's own tables of results, which are joined by station and time."""

from collections.abc import Iterator, Sequence

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.observations.window import Compare, Window
from enkf_tasks.plan import Source
from enkf_tasks.store.outputs import Tables

# Models round the times that they print. This fraction of a cycle is allowed for that.
_ROUNDING = 1e-6


class Unpredicted(EnkfError):
    """A member's table lacks a value that an observation needs. The text follows the member's name."""


def find_station(station: str, names: Sequence[str]) -> str | None:
    """Return a table's name for a station. Some programs turn all names into capitals."""
    if station in names:
        return station
    alike = [name for name in names if not station or not name or name.casefold() == station.casefold()]
    return alike[0] if len(alike) == 1 else None


def _values(
    window: Window, rows: np.ndarray, series: tuple[np.ndarray, np.ndarray], ends: np.ndarray, clock: Clock
) -> np.ndarray:
    """Return a series at the times of some rows, linear between its records, or raise a ValueError."""
    (times, values), slack = series, clock.tolerance + _ROUNDING * (ends[1] - ends[0])
    compare = window.compare[rows]
    wanted = np.where(compare == Compare.AT_TIME, window.time[rows], ends[1])
    if wanted.max() > times[-1] + slack:
        raise ValueError(
            f"ends at {clock.label(times[-1])}, before the observation at {clock.label(wanted.max())}"
        )
    if wanted.min() < times[0] - slack:
        raise ValueError(
            f"begins at {clock.label(times[0])}, after the observation at {clock.label(wanted.min())}"
        )
    nearest = np.minimum(np.searchsorted(times, wanted - slack), len(times) - 1)
    found = np.where(times[nearest] <= wanted + slack, values[nearest], np.interp(wanted, times, values))
    if (averaged := compare == Compare.WINDOW_MEAN).any():
        # Each record stands for the time since the one before it.
        weights = np.diff(np.clip(times, *ends), prepend=ends[0])
        found[averaged] = np.average(values[weights > 0], weights=weights[weights > 0])
    if not np.isfinite(found).all():
        raise ValueError(f"has no number for {clock.label(wanted[~np.isfinite(found)][0])}")
    return found


def _in_units(values: np.ndarray, units: str, source: Source) -> np.ndarray:
    if not units or not source.units or units == source.units:
        return values
    from enkf_tasks.units import convert

    try:
        return convert(values, units, source.units)
    except ValueError:
        raise EnkfError(
            f"observations.{source.name} is in '{source.units}', and the output '{source.output}' in"
            f" '{units}', which cannot be converted. Set observations.{source.name}.units or"
            f" model.outputs.{source.output}.units."
        ) from None


def _by_station(window: Window, source: Source) -> Iterator[tuple[str, np.ndarray]]:
    rows = np.flatnonzero(window.usable & (window.source == source.name))
    rows = rows[np.argsort(window.station[rows], kind="stable")]
    names, first = np.unique(window.station[rows], return_index=True)
    return zip(names.tolist(), np.split(rows, first[1:]), strict=False)


def predict_outputs(
    predicted: np.ndarray,
    member: int,
    window: Window,
    ends: np.ndarray,
    tables: Tables,
    sources: Sequence[Source],
    clock: Clock,
) -> None:
    """Fill in a member's predictions (m,) of the sources with an output, for the cycle with these `ends`."""
    for source in (each for each in sources if each.output):
        table = tables.get(source.output)
        series, what = table.series.get(member, {}) if table else {}, f"its output '{source.output}'"
        for station, rows in _by_station(window, source):
            if (name := find_station(station, list(series))) is None or not table:
                if not series:
                    raise Unpredicted(f"{what} has no rows.")
                if not station:
                    raise Unpredicted(
                        f"{what} has several stations, and observations.{source.name} names none."
                    )
                raise Unpredicted(f"{what} has no station '{station}'. {suggest(station, series)}")
            try:
                values = _values(window, rows, series[name], ends, clock)
            except ValueError as error:
                raise Unpredicted(f"{what}{f' at {name!r}' if name else ''} {error}.") from None
            predicted[rows] = _in_units(values, table.units, source)
