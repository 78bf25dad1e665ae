"""Scoring extended forecasts against observations, beside persistence and the free run.

A forecast predicts the observations of each lead as it runs, if the run has read them by then. Any others are
predicted here, from its stored states.
"""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from enkf_tasks.analysis.innovation_statistics import sampled, scored_rows, source_names
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths import scores
from enkf_tasks.maths.update import spread
from enkf_tasks.observations.error_covariance import ERROR_ROW
from enkf_tasks.observations.operators import Operators
from enkf_tasks.observations.outputs import Unpredicted
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.parallel.chunks import member_groups
from enkf_tasks.plan import FREE_RUN, Plan
from enkf_tasks.store.folder import RunFolder, batch_name, parse_batch
from enkf_tasks.store.forecasts import ForecastFolder, along_leads
from enkf_tasks.store.outputs import read_tables
from enkf_tasks.store.progress import FINISHED, is_dropped, names_in
from enkf_tasks.store.reading import read_arrays, read_groups
from enkf_tasks.store.steps import read_steps

ESTIMATES = ("forecast", "persistence", FREE_RUN.name)
# A station's last observation is looked for through so many cycles, or until so many rows have been seen.
_CYCLES_BACK, _ROWS_BACK = 100, 10**6
_MOST_CACHED_ROWS = 2 * 10**6


def prediction_digest(window: Window) -> str:
    """Return a hash of all in a window that the members' predictions depend on."""
    numbers = [window.time, window.usable, window.compare, window.index, window.weight, window.extra]
    text = "\0".join([*window.source, *window.variable, *window.station]).encode()
    return hashlib.sha256(text + b"".join(each.tobytes() for each in numbers)).hexdigest()[:16]


def station_keys(window: Window) -> np.ndarray:
    """Return a number for each row that is the same for all rows of one source, name and place."""
    keys = np.zeros(len(window), np.uint64)
    columns = [(k, v) for k, v in window.coordinate_columns.items() if k != ERROR_ROW]
    for label, words in (("source", window.source), ("station", window.station)):
        distinct, which = np.unique(words, return_inverse=True)
        keys += np.array([_hash(f"{label} {word}") for word in distinct], np.uint64)[which]
    for name, values in columns:
        # The sum leaves out the coordinates that only other sources have. This mixer is that of SplitMix64.
        bits = (values + 0.0).view(np.uint64) ^ np.uint64(_hash(name))
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
        keys += np.where(np.isnan(values), np.uint64(0), bits ^ (bits >> np.uint64(31)))
    return keys


@lru_cache(maxsize=2**15)
def _hash(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest(), "little")


@dataclass(frozen=True)
class _Observed:
    """A finished cycle's observations, and what its diagnostics say of them.

    `sources` has the scored rows of each source. `last` has the sorted `station_keys` of those rows, and the
    latest value of each.
    """

    window: Window
    digest: str
    statistics: dict[str, np.ndarray]
    sources: dict[str, np.ndarray]
    keys: np.ndarray
    last: tuple[np.ndarray, np.ndarray]

    @classmethod
    def of(cls, folder: RunFolder, cycle: int) -> "_Observed":
        window = Window.read(folder.window(cycle))
        statistics = read_groups(folder.inside(cycle, FINISHED), ("observation/", f"source/{FREE_RUN.name}"))
        screened = Window(**vars(window) | {k: statistics[f"observation/{k}"] for k in ("status", "value")})
        keys, rows = station_keys(window), np.flatnonzero(screened.status <= int(Status.VERIFIED))
        rows = rows[np.argsort(window.time[rows], kind="stable")[::-1]]
        distinct, latest = np.unique(keys[rows], return_index=True)
        sources = dict(zip(source_names(screened), scored_rows(screened), strict=True))
        last = distinct, screened.value[rows[latest]]
        return cls(screened, prediction_digest(window), statistics, sources, keys, last)


class Verifier:
    """Scores the forecasts of one run. It remembers the cycles that it has read, so take them in order."""

    def __init__(
        self, folder: RunFolder, plan: Plan, variables: Sequence[Variable], operators: Operators
    ) -> None:
        self._folder, self._plan, self._variables, self._operators = folder, plan, tuple(variables), operators
        self._cycles: dict[int, _Observed] = {}

    def _observed(self, cycle: int) -> _Observed:
        if cycle not in self._cycles:
            most = _CYCLES_BACK + (self._plan.extended_forecast.leads if self._plan.extended_forecast else 0)
            rows = sum(len(each.keys) for each in self._cycles.values())
            while self._cycles and (len(self._cycles) > 2 * most or rows > _MOST_CACHED_ROWS):
                rows -= len(self._cycles.pop(min(self._cycles)).keys)
            self._cycles[cycle] = _Observed.of(self._folder, cycle)
        return self._cycles[cycle]

    def _last_values(self, issued: int, keys: np.ndarray) -> np.ndarray:
        """Return each station's last observation up to the cycle `issued`, or NaN where it has none."""
        found, seen = np.full(len(keys), np.nan), 0
        for cycle in range(issued, max(issued - _CYCLES_BACK, 0), -1):
            if seen > _ROWS_BACK or not len(lacking := np.flatnonzero(np.isnan(found))):
                break
            known, values = self._observed(cycle).last
            if len(known):
                at = np.minimum(np.searchsorted(known, keys[lacking]), len(known) - 1)
                found[lacking] = np.where(known[at] == keys[lacking], values[at], np.nan)
            seen += len(known)
        return found

    def from_states(self, forecast: ForecastFolder, leads: int, lead: int, window: Window) -> np.ndarray:
        """Return the predictions (2, N, m) of a lead's stored states, and of the analysis held still."""
        clock, operators = self._plan.clock, self._operators
        needed = {variable.name for variable in operators.needs(window)}
        variables = [v for v in along_leads(self._variables, leads) if v.name in needed]
        ends = np.array([clock.end(forecast.cycle + lead - 1), clock.end(forecast.cycle + lead)])
        found = np.empty((2, self._plan.members, len(window)))
        files, first = forecast.files(self._plan.members), 1
        with Ensemble(files) as stored:

            def state(at: int, group: range) -> dict[str, np.ndarray]:
                blocks = ((v, (slice(at, at + 1), *v.grid.whole[1:])) for v in variables)
                return {v.name: stored.read(v, block, group)[:, 0] for v, block in blocks}

            cells = 1 + 2 * sum(v.grid.size for v in variables) // (leads + 1)
            for group in member_groups(range(1, self._plan.members + 1), cells):
                rows, count = slice(group.start - 1, group.stop - 1), len(group)
                states = (state(at, group) for at in (lead - 1, lead))
                found[0, rows] = operators.predict(window, ends, states, count)
                found[1, rows] = operators.predict(window, ends, [state(0, group)] * 2, count)
        for file in files:
            batch, first = range(first, first + file.count), first + file.count
            for group, times, states_inside in read_steps(forecast.steps(batch_name(batch)), lead, needed):
                rows = slice(group.start - 1, group.stop - 1)
                found[0, rows] = operators.predict(window, times, states_inside, len(group))
        if (of_outputs := operators.of_outputs(window)).any():
            found[1][:, of_outputs], tables = np.nan, read_tables(forecast)
            for member, predicted in enumerate(found[0], start=1):
                # What a table lacks stays NaN, and is not scored.
                with suppress(Unpredicted):
                    operators.from_outputs(predicted, member, window, forecast.cycle + lead, tables)
        return found

    def _predictions(
        self, forecast: ForecastFolder, leads: int, last: int
    ) -> Iterator[tuple[int, np.ndarray]]:
        """Yield each lead up to `last` whose observations can be predicted, with `from_states`' result."""
        names = (name for name in names_in(forecast.path) if name.startswith("predicted_"))
        batches = sorted(
            (name[len("predicted_") : -len(".npz")] for name in names), key=lambda b: parse_batch(b)[0]
        )
        stored = [read_arrays(forecast.predicted(batch)) for batch in batches]
        for lead in range(1, last + 1):
            observed = self._observed(forecast.cycle + lead)
            whole = sum(len(each["survived"]) for each in stored) == self._plan.members
            if whole and all(each["digests"][lead - 1] == observed.digest for each in stored):
                own = slice(*stored[0]["first"][lead - 1 : lead + 1])
                yield lead, np.concatenate([each["predicted"][..., own] for each in stored], axis=1)
            elif forecast.has_members:
                yield lead, self.from_states(forecast, leads, lead, observed.window)

    def _free_crps(self, cycle: int, rows: np.ndarray, y: np.ndarray) -> float:
        """Return the free run's CRPS on only some rows of a cycle, or NaN if its predictions are dropped."""
        if is_dropped(self._folder, cycle, "analysis"):
            return np.nan
        ensemble = self._folder.cycle(cycle).ensemble(FREE_RUN.name)
        HA = np.delete(ensemble.read_predicted()[rows], np.array(ensemble.failed(), int) - 1, axis=1)
        return scores.mean(scores.crps(y, HA))

    def score(self, forecast: ForecastFolder, finished: int) -> dict[str, np.ndarray]:
        """Return a forecast's scores for the leads that end by the cycle `finished`, as they are stored.

        There is a row for each `source` and `lead`, with the `count` of its observations. `sums` (rows,
        ESTIMATES, 4) has the sums of their misfits, squared misfits, variances and CRPS. The arrays `series/`
        have the observations that belong to a time series: the `row`, the `station`, and the `values`, which
        are the observed one and then the mean of each estimate.
        """
        issue, sums, series = forecast.read_issue(), [], []
        rows: list[tuple[str, int, int]] = []
        for lead, predicted in self._predictions(
            forecast, issue.leads, min(issue.leads, finished - forecast.cycle)
        ):
            observed, alive = self._observed(forecast.cycle + lead), issue.survived >= lead
            statistics = observed.statistics
            for number, (source, counted) in enumerate(observed.sources.items()):
                last = self._last_values(forecast.cycle, observed.keys[counted])
                # The analysis has no value of a model's output, so there persistence needs an observation.
                known = np.isfinite(last) | ~self._operators.of_outputs(observed.window)[counted]
                known &= np.isfinite(predicted[0][alive][:, counted]).all(axis=0)
                if not (count := int(known.sum())):
                    continue
                counted, last = np.flatnonzero(counted)[known], last[known]
                y, keys = observed.window.value[counted], observed.keys[counted]
                held = np.where(np.isnan(last)[:, None], predicted[1][:, counted].T, last[:, None])
                # These are the rows on which the cycle has taken the free run's CRPS, if there are very many.
                some = sampled(np.ones(count, bool), self._plan.members)
                estimates = [
                    (HA.mean(axis=1), spread(HA), scores.mean(scores.crps(y[some], HA[some])))
                    for HA in (predicted[0][alive][:, counted].T, held)
                ]
                free = [statistics.get(f"observation/{FREE_RUN.name}{kind}") for kind in ("", "_spread")]
                crps = statistics.get(f"source/{FREE_RUN.name}_crps")
                free_crps = np.nan if crps is None else crps[number]
                if not known.all() and crps is not None:
                    free_crps = self._free_crps(forecast.cycle + lead, counted[some], y[some])
                mean, deviation = (np.full(count, np.nan) if each is None else each[counted] for each in free)
                estimates.append((mean, deviation, free_crps))
                sums.append(
                    [[(y - m).sum(), ((y - m) ** 2).sum(), s @ s, c * count] for m, s, c in estimates]
                )
                fixed = np.isfinite(last) | (observed.window.station[counted] != "")
                values = np.stack([y, *(each[0] for each in estimates)], axis=1)[fixed]
                series.append((np.full(len(values), len(rows), np.int32), keys[fixed], values))
                rows.append((source, lead, count))
        nothing = (np.empty(0, np.int32), np.empty(0, np.uint64), np.empty((0, 1 + len(ESTIMATES))))
        row, station, values = map(np.concatenate, zip(nothing, *series, strict=True))
        return {
            "source": np.array([each[0] for each in rows], str),
            "lead": np.array([each[1] for each in rows], int),
            "count": np.array([each[2] for each in rows], int),
            "sums": np.array(sums, float).reshape(-1, len(ESTIMATES), 4),
            "series/row": row,
            "series/station": station,
            "series/values": values,
        }
