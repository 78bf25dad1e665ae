"""The scores of all extended forecasts, pooled by source and lead."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from enkf_tasks.analysis.verification import ESTIMATES
from enkf_tasks.clock import Clock
from enkf_tasks.maths.scores import efficiencies, series_sums
from enkf_tasks.plan import FREE_RUN, Plan
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.forecasts import ForecastFolder
from enkf_tasks.store.reading import read_arrays

_COLUMNS = [
    "source",
    "lead",
    "estimate",
    "count",
    "rmse",
    "bias",
    "spread",
    "crps",
    "crps_skill",
    "nse",
    "kge",
]
_FORECASTS_AT_ONCE = 200
_BY_LEAD = ["source", "lead"]


def lead_times(clock: Clock, leads: np.ndarray) -> np.ndarray:
    """Return leads in cycles as durations: time spans, numbers of months, or the model's own numbers."""
    amounts = np.asarray(leads) * clock.every.amount
    if not clock.calendar:
        # The lead that a user calls 0.3 is not 3 * 0.1 in floating point.
        return np.array([float(f"{amount:.12g}") for amount in amounts])
    return amounts.astype(int) if clock.every.in_months else np.round(amounts * 1e6).astype("timedelta64[us]")


def _in_blocks(folder: RunFolder, cycles: Sequence[int]) -> Iterator[dict[str, np.ndarray]]:
    """Yield the stored scores of some forecasts at a time, joined."""
    paths = [path for cycle in cycles if (path := ForecastFolder.of(folder, cycle).scores).exists()]
    for first in range(0, len(paths), _FORECASTS_AT_ONCE):
        parts, before = [read_arrays(path) for path in paths[first : first + _FORECASTS_AT_ONCE]], 0
        for part in parts:
            part["series/row"], before = part["series/row"] + before, before + len(part["lead"])
        yield {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _added(total: pd.DataFrame | None, keys: dict[str, np.ndarray], values: np.ndarray) -> pd.DataFrame:
    """Add rows of values to the sums that have the same keys. A sum that takes in a NaN is NaN."""
    index = pd.MultiIndex.from_arrays(list(keys.values()), names=list(keys))
    rows = pd.concat([total, pd.DataFrame(values.reshape(len(values), -1), index)])
    return rows.groupby(level=list(keys)).sum().mask(rows.isna().groupby(level=list(keys)).any())


def _median_efficiencies(series: pd.DataFrame, origins: pd.Series) -> pd.DataFrame:
    """Return the median over each source's stations, with the NSE of each estimate and then the KGE."""
    origin = origins[series.index.get_level_values("station")].to_numpy()
    sums = series.to_numpy().reshape(len(series), len(ESTIMATES), -1)
    return (
        pd.DataFrame(np.hstack(efficiencies(sums, origin[:, None])), series.index)
        .groupby(level=_BY_LEAD)
        .median()
    )


def skill_table(folder: RunFolder, plan: Plan, cycles: Sequence[int]) -> pd.DataFrame:
    """Return the scores of the forecasts from these cycles as in `Run.skill`, but with leads in cycles."""
    totals = series = None
    origins = pd.Series(np.empty(0), np.empty(0, np.uint64))
    for block in (block for block in _in_blocks(folder, cycles) if len(block["lead"])):
        keys = {name: block[name] for name in _BY_LEAD}
        totals = _added(totals, keys, np.c_[block["count"], block["sums"].reshape(len(block["count"]), -1)])
        if len(row := block["series/row"]):
            station, values = block["series/station"], block["series/values"]
            origins = pd.concat([origins, pd.Series(values[:, 0], station)]).groupby(level=0).first()
            y, *means = (values - origins[station].to_numpy()[:, None]).T
            terms = np.stack([series_sums(y, mean) for mean in means], axis=1)
            series = _added(series, {k: v[row] for k, v in keys.items()} | {"station": station}, terms)
    if totals is None:
        return pd.DataFrame({name: pd.Series(dtype=int if name == "lead" else float) for name in _COLUMNS})
    count, kinds = totals[0].to_numpy(), len(ESTIMATES)
    bias, squared, variance, crps = (
        np.moveaxis(totals.to_numpy()[:, 1:].reshape(-1, kinds, 4), -1, 0) / count[:, None]
    )
    medians = np.full((len(count), 2 * kinds), np.nan)
    if series is not None:
        medians = _median_efficiencies(series, origins).reindex(totals.index).to_numpy()
    with np.errstate(divide="ignore", invalid="ignore"):
        skill = np.where((np.arange(kinds) > 0) & (crps > 0), 1 - crps[:, :1] / crps, np.nan)
    scored = [squared**0.5, bias, variance**0.5, crps, skill, medians[:, :kinds], medians[:, kinds:]]
    columns = [
        *(np.repeat(totals.index.get_level_values(name).to_numpy(), kinds) for name in _BY_LEAD),
        np.tile(ESTIMATES, len(count)),
        np.repeat(count.astype(int), kinds),
        *map(np.ravel, scored),
    ]
    table = pd.DataFrame(dict(zip(_COLUMNS, columns, strict=True)))
    return (
        table if FREE_RUN in plan.runs else table[table["estimate"] != FREE_RUN.name].reset_index(drop=True)
    )
