"""The members' statistics of the model's own outputs, at every station and time, observed or not."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from enkf_tasks.analysis.distribution import USUAL_QUANTILES, Statistic
from enkf_tasks.plan import Plan
from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.folder import EnsembleFolder, RunFolder
from enkf_tasks.store.forecasts import ForecastFolder, issued_forecasts
from enkf_tasks.store.outputs import read_tables
from enkf_tasks.store.progress import REANALYSED, names_in
from enkf_tasks.store.reading import read_arrays

if TYPE_CHECKING:
    import pandas as pd


def _statistics(plan: Plan) -> list[Statistic]:
    levels = sorted({*USUAL_QUANTILES, *plan.product.quantiles})
    return [Statistic("mean"), Statistic("spread"), *(Statistic("quantile", level) for level in levels)]


def summarise_outputs(folder: EnsembleFolder, plan: Plan) -> dict[str, np.ndarray]:
    """Return the columns of a table, with the stations and times of the first member that has not failed.

    The other members are interpolated to those times. A statistic is NaN where one of them has no value.
    """
    lost, parts = folder.failed(), []
    for name, table in read_tables(folder).items():
        members = [series for member, series in table.series.items() if member not in lost]
        for station, (times, _) in members[0].items() if members else ():
            absent = (times, np.full(len(times), np.nan))
            own = [np.interp(times, *each.get(station, absent), np.nan, np.nan) for each in members]
            A = np.sort(np.stack(own, axis=-1), axis=-1)
            part = {
                "output": np.full(len(times), name),
                "station": np.full(len(times), station),
                "time": times,
                "units": np.full(len(times), table.units),
            }
            parts.append(
                part | {s.suffix: np.where(np.isnan(A[:, -1]), np.nan, s.of(A)) for s in _statistics(plan)}
            )
    return {column: np.concatenate([part[column] for part in parts]) for column in parts[0]} if parts else {}


def store_predictions(folder: EnsembleFolder, plan: Plan) -> None:
    """Store that table beside an ensemble's members, if the model has given it any outputs."""
    if plan.model and plan.model.outputs and (columns := summarise_outputs(folder, plan)):
        write_arrays(folder.predictions, columns, folder.durable)


def read_predictions(folder: EnsembleFolder, plan: Plan) -> dict[str, np.ndarray]:
    """Return the stored table, or a new one if `product` has since asked for other quantiles."""
    columns = read_arrays(folder.predictions) if folder.predictions.exists() else {}
    whole = all(each.suffix in columns for each in _statistics(plan))
    if not whole and any(name.startswith("outputs_") for name in names_in(folder.path)):
        return summarise_outputs(folder, plan)
    return columns


def _true_values(folder: RunFolder, cycles: Sequence[int], table: "pd.DataFrame") -> np.ndarray:
    """Return the outputs of a twin's truth for the rows of a table, or NaN beyond the times that it has."""
    found, times = np.full(len(table), np.nan), table["time"].to_numpy()
    rows_of = table.groupby(["output", "station"]).indices
    for cycle in cycles:
        for name, outputs in read_tables(folder.cycle(cycle).truth).items():
            for station, series in (each for member in outputs.series.values() for each in member.items()):
                rows = np.asarray(rows_of.get((name, station), []), int)
                rows = rows[np.isnan(found[rows])]
                found[rows] = np.interp(times[rows], *series, np.nan, np.nan)
    return found


def prediction_table(folder: RunFolder, plan: Plan, cycles: Sequence[int]) -> "pd.DataFrame":
    """Return the table of `Run.predictions`, with the clock's own times.

    The latest extended forecast is in it too. Of two cycles with a row for one time, the earlier counts.
    """
    import pandas as pd

    ensembles: list[tuple[str, EnsembleFolder]] = []
    for cycle in cycles:
        stages = [run.name for run in plan.member_runs()]
        stages += ["reanalysis"] if plan.passes and folder.has(cycle, REANALYSED) else []
        ensembles += [(stage, folder.cycle(cycle).ensemble(stage)) for stage in stages]
    ensembles += [("extended_forecast", ForecastFolder.of(folder, k)) for k in issued_forecasts(folder)[-1:]]
    parts = [
        c | {"stage": np.full(len(c["time"]), s)}
        for s, each in ensembles
        if (c := read_predictions(each, plan))
    ]
    keys, statistics = ["output", "stage", "station", "time"], [each.suffix for each in _statistics(plan)]
    columns = {
        name: np.concatenate(
            [part.get(name, np.full(len(part["time"]), np.nan)) for part in parts] or [np.empty(0)]
        )
        for name in (*keys, "units", *statistics)
    }
    table = pd.DataFrame(columns).drop_duplicates(keys).sort_values(keys, ignore_index=True)
    return table.assign(truth=_true_values(folder, cycles, table)) if plan.twin else table
