"""The latest extended forecast at the places of some observations, as a plume of quantiles over its leads."""

from dataclasses import dataclass, replace

import numpy as np

from enkf_tasks.analysis.verification import Verifier
from enkf_tasks.maths.scores import quantile
from enkf_tasks.observations.operators import Operators
from enkf_tasks.observations.window import Window, concatenate
from enkf_tasks.report.charts import Curve
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.pooling import evenly_spaced
from enkf_tasks.report.wording import GREEN
from enkf_tasks.store.forecasts import ForecastFolder

_PROBABILITIES = (0.05, 0.5, 0.95)
_MOST_LEADS = 60
# A chart shows about so many times the forecast's length before it, so that the plume is not a mere sliver.
_PAST_LENGTHS, _FEWEST_CYCLES, _MOST_CYCLES = 15, 60, 365


@dataclass(frozen=True)
class Plumes:
    """The `quantiles` (3, times, places) of 5, 50 and 95% at the `times`. The first is the analysis."""

    times: np.ndarray
    quantiles: np.ndarray

    def curves(self, place: int) -> list[Curve]:
        if not len(self.times):
            return []
        low, middle, high = self.quantiles[..., place]
        return [
            Curve("latest forecast, 5 to 95%", self.times, low, GREEN, "band", high),
            Curve("its median", self.times, middle, GREEN),
        ]


def _latest(evidence: Evidence) -> int | None:
    """Return the cycle of the latest forecast, if it has its members and is not long past."""
    cycle = max(evidence.issues, default=None)
    if cycle is None or not evidence.cycles - _FEWEST_CYCLES < cycle <= evidence.cycles:
        return None
    return cycle if ForecastFolder.of(evidence.folder, cycle).has_members else None


def cycles_shown(evidence: Evidence) -> int:
    """Return how many of the last cycles a chart of a station's record shows."""
    if (cycle := _latest(evidence)) is None:
        return _MOST_CYCLES
    return int(np.clip(_PAST_LENGTHS * evidence.issues[cycle].leads, _FEWEST_CYCLES, _MOST_CYCLES))


def plumes_at(evidence: Evidence, cycles: np.ndarray, rows: np.ndarray, most: int = _MOST_LEADS) -> Plumes:
    """Return the plumes where these rows of these cycles' windows were observed, at up to `most` leads."""
    if (issued := _latest(evidence)) is None or not len(rows):
        return Plumes(np.empty(0), np.empty((len(_PROBABILITIES), 0, len(rows))))
    folder, plan, issue = evidence.folder, evidence.plan, evidence.issues[issued]
    parts = [Window.read(folder.window(cycle)).take(rows[cycles == cycle]) for cycle in np.unique(cycles)]
    window = concatenate(parts).take(np.argsort(np.argsort(cycles, kind="stable")))
    verifier = Verifier(folder, plan, evidence.layout, Operators(plan.sources, evidence.layout, plan.clock))
    leads = (evenly_spaced(issue.leads, most) + 1).tolist()
    times = [plan.clock.end(issued + lead) for lead in (0, *leads)]
    found: list[list[np.ndarray]] = []
    for lead, time in zip(leads, times[1:], strict=True):
        then = replace(window, time=np.full(len(window), time))
        predicted, held = verifier.from_states(ForecastFolder.of(folder, issued), issue.leads, lead, then)
        for members in ([] if found else [held]) + [predicted[issue.survived >= lead]]:
            ordered = np.sort(members.T, axis=-1)
            found.append([quantile(ordered, probability) for probability in _PROBABILITIES])
    return Plumes(np.array(times), np.swapaxes(found, 0, 1))
