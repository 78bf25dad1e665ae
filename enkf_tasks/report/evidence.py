"""The statistics of a run's finished cycles, from which the summary, findings and figures are made."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import netCDF4
import numpy as np
import pandas as pd

from enkf_tasks.analysis.impact_table import Impacts, read_impacts
from enkf_tasks.analysis.output_statistics import prediction_table
from enkf_tasks.analysis.skill import skill_table
from enkf_tasks.analysis.station_scores import station_records
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import Status
from enkf_tasks.plan import FORECAST, Plan, Source
from enkf_tasks.report.consistency import Consistency
from enkf_tasks.report.pooling import Timeline, evenly_spaced
from enkf_tasks.report.wording import CALIBRATION_STAGES, STAGES, Stage
from enkf_tasks.store.audit import lost_marker
from enkf_tasks.store.diagnostics import Statistics, read_statistics, stored_statistics
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.forecasts import ForecastFolder, Issue, issued_forecasts
from enkf_tasks.store.integrity import check_file
from enkf_tasks.store.passes import Misfit, read_misfits
from enkf_tasks.store.progress import REANALYSED
from enkf_tasks.store.reading import read_groups
from enkf_tasks.store.variables import read_variables

# A twin's truth is a single draw. It can test the spread only once the analyses have renewed the error, which
# takes this many degrees of freedom for signal.
_ENOUGH_SIGNAL = 30
_MOST_SAMPLED_OF_A_SOURCE = 1500
# A spread counts as its floor up to this factor, which allows for rounding.
_AT_FLOOR = 1.01


@dataclass(frozen=True)
class Evidence:
    """What is known of some finished cycles in a row. A "row" is one of those cycles, counted from 0.

    `layout` has all stored variables, and `variables` leaves out the red noise. The evidence is `complete` if
    it covers every cycle of the run, and any smoother has been over them all.
    """

    folder: RunFolder
    plan: Plan
    layout: Sequence[Variable]
    statistics: Statistics
    complete: bool
    _samples: dict[int, dict[str, np.ndarray]] = field(default_factory=dict, repr=False)

    @classmethod
    def read(cls, folder: RunFolder, cycles: range | None = None) -> "Evidence":
        """Read the statistics of some cycles, by default of all that are finished."""
        plan, layout = folder.read_plan(), read_variables(folder.variables)
        if cycles is None:
            cycles = range(1, folder.finished(known=0) + 1)
            if plan.model and (gap := lost_marker(folder, len(cycles))):
                raise gap
        labels = {
            "source": [source.name for source in plan.sources],
            "variable": [variable.name for variable in layout if not variable.is_noise],
        }
        # This is asked first, since a smoother that is still at work may end while the statistics are read.
        complete = len(cycles) >= plan.clock.cycles and (
            not plan.smoother or all(folder.has(cycle, REANALYSED) for cycle in range(len(cycles) + 1))
        )
        return cls(folder, plan, layout, read_statistics(folder, cycles, labels), complete)

    @property
    def cycles(self) -> int:
        return len(self.statistics.cycles)

    @cached_property
    def variables(self) -> list[Variable]:
        return [variable for variable in self.layout if not variable.is_noise]

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline.of(self.plan.clock, self.cycles)

    @property
    def stages(self) -> dict[str, Stage]:
        """The estimates that the figures show, with their names."""
        return CALIBRATION_STAGES if self.plan.ensemble_smoother else STAGES

    @property
    def estimate(self) -> str:
        """The stage that is the run's result. A calibration that is not finished has only its prior."""
        if not self.plan.ensemble_smoother:
            return "analysis"
        return "reanalysis" if self.complete else FORECAST.name

    @cached_property
    def misfits(self) -> list[Misfit]:
        """The misfit of each run of a calibration by ES-MDA so far, the prior's first."""
        return read_misfits(self.folder, self.plan)

    @cached_property
    def predictions(self) -> pd.DataFrame | None:
        """The statistics of the model's own outputs, if it has any."""
        if not (self.plan.model and self.plan.model.outputs):
            return None
        return prediction_table(self.folder, self.plan, self.statistics.cycles)

    @cached_property
    def parameters(self) -> dict[str, dict[str, dict[str, float]]]:
        """The mean and the spread of each scalar parameter, at the start and as finally estimated."""
        names = [
            variable.name for variable in self.layout if variable.is_parameter and not variable.grid.axes
        ]
        if not names:
            return {}
        found: dict[str, dict[str, dict[str, float]]] = {name: {} for name in names}
        last = self.folder.cycle(self.cycles).ensemble(self.estimate)
        for when, path in {"initial": self.folder.cycle(0).analysis.moments, "final": last.moments}.items():
            check_file(path)
            with netCDF4.Dataset(path) as moments:
                for name, each in found.items():
                    each[when] = {kind: float(moments[f"{name}_{kind}"][...]) for kind in ("mean", "spread")}
        return found

    def scalar_members(self, cycle: int, stage: str, variables: Sequence[Variable]) -> dict[str, np.ndarray]:
        """Return each member's value of some scalars, in one stage of a cycle."""
        with Ensemble(self.folder.cycle(cycle).ensemble(stage).files(self.plan.members)) as members:
            return {variable.name: members.read(variable).ravel() for variable in variables}

    @cached_property
    def at_floor(self) -> list[str]:
        """The scalar parameters that a finished filter has left with only the spread of `keep_spread`."""
        guarded = [v for v in self.layout if v.name in self.parameters and v.least_spread]
        analysed = any(
            self.of_source(s.name)["count"].any() for s in self.plan.sources if self.assimilates(s)
        )
        if not (guarded and analysed and self.complete and self.plan.analysis.updates_cycles):
            return []
        values = [own.astype(float) for own in self.scalar_members(self.cycles, "analysis", guarded).values()]
        return [
            v.name
            for v, own in zip(guarded, values, strict=True)
            if np.std(v.mapping.forward(own) if v.mapping else own, ddof=1) <= _AT_FLOOR * v.least_spread
        ]

    @cached_property
    def issues(self) -> dict[int, Issue]:
        """The record of each extended forecast, by the cycle that it starts from."""
        return {k: ForecastFolder.of(self.folder, k).read_issue() for k in issued_forecasts(self.folder)}

    @cached_property
    def impacts(self) -> Impacts:
        return read_impacts(self.folder, self.statistics.cycles, self.layout)

    @cached_property
    def skill(self) -> pd.DataFrame:
        return skill_table(self.folder, self.plan, list(self.issues))

    @cached_property
    def stations(self) -> pd.DataFrame:
        """The observations at named stations, as `station_records` gives them."""
        return station_records(self.folder, self.statistics.cycles, self.layout)

    def sample(self, cycle: int) -> dict[str, np.ndarray]:
        """Return columns for a cycle's observations that were compared with the members, thinned if many."""
        if cycle not in self._samples:
            columns = ("source", "variable", "time", "error", "coordinates")
            found = read_groups(self.folder.window(cycle), columns)
            stored = stored_statistics(self.folder, cycle, ("observation/",))
            found |= {name.removeprefix("observation/"): values for name, values in stored.items()}
            rows = np.flatnonzero(found["status"] <= int(Status.OUTLIER))
            if len(rows) > _MOST_SAMPLED_OF_A_SOURCE:
                own = (rows[found["source"][rows] == name] for name in np.unique(found["source"][rows]))
                kept = [each[evenly_spaced(len(each), _MOST_SAMPLED_OF_A_SOURCE)] for each in own]
                rows = np.concatenate(kept)
            self._samples[cycle] = {name: values[rows] for name, values in found.items()}
            self._samples[cycle] |= {"cycle": np.full(len(rows), cycle), "row": rows}
        return self._samples[cycle]

    def of_source(self, name: str) -> Mapping[str, np.ndarray]:
        return self.statistics.of("source", name)

    def of_variable(self, name: str) -> Mapping[str, np.ndarray]:
        return self.statistics.of("variable", name)

    def units(self, source: Source) -> str:
        return (
            source.units
            if source.operator or source.output
            else next(v.units for v in self.layout if v.name == source.variable)
        )

    def when(self, row: int) -> str:
        """Name a row's cycle and its time, for use in a sentence."""
        cycle, clock = self.statistics.cycles[row], self.plan.clock
        return f"cycle {cycle:,} ({'' if clock.calendar else 'time '}{clock.label(clock.end(cycle))})"

    def assimilates(self, source: Source) -> bool:
        return source.use == "assimilate" and self.plan.analysis.traits.assimilates

    @property
    def settled(self) -> int:
        """The first row that is judged, since a filter needs time to forget its start."""
        return self.cycles // 4

    @property
    def late(self) -> int:
        """The first row of the run's last third."""
        return 2 * self.cycles // 3

    @cached_property
    def judged(self) -> dict[str, Consistency]:
        """Each source's innovation statistics over the cycles that are judged."""
        return {
            s.name: Consistency(self.of_source(s.name), slice(self.settled, None)) for s in self.plan.sources
        }

    @cached_property
    def testable(self) -> list[str]:
        """The variables whose spread can be tested against a twin's truth."""
        signal = dict.fromkeys((v.name for v in self.layout if v.is_state and self.plan.twin), 0.0)
        for source in (source for source in self.plan.sources if source.variable in signal):
            signal[source.variable] += np.nansum(self.judged[source.name]["signal_freedom"])
        return [name for name, total in signal.items() if total >= _ENOUGH_SIGNAL]
