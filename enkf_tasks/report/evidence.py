"""All that the summary, the findings and the page are made from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import Plan, Source
from enkf_tasks.report.consistency import Consistency
from enkf_tasks.store.audit import lost_marker
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.statistics import Statistics, read_statistics
from enkf_tasks.store.variables import read_variables

# The truth is one draw. It says something about the spread once the analyses have renewed the error so often.
_ENOUGH_SIGNAL = 30


@dataclass(frozen=True)
class Evidence:
    """Of some finished cycles in a row. `layout` has the red noise too, and `variables` has not."""

    folder: RunFolder
    plan: Plan
    layout: Sequence[Variable]
    statistics: Statistics

    @classmethod
    def read(cls, folder: RunFolder, cycles: range | None = None) -> "Evidence":
        """By default, of all that are finished."""
        plan, layout = folder.read_plan(), read_variables(folder.layout)
        if cycles is None:
            cycles = range(1, folder.finished(known=0) + 1)
            if plan.model and (gap := lost_marker(folder, len(cycles))):
                raise gap
        labels = {
            "source": [source.name for source in plan.sources],
            "variable": [variable.name for variable in layout if not variable.is_noise],
        }
        return cls(folder, plan, layout, read_statistics(folder, cycles, labels))

    @property
    def cycles(self) -> int:
        return len(self.statistics.cycles)

    @cached_property
    def variables(self) -> list[Variable]:
        return [variable for variable in self.layout if not variable.is_noise]

    def of_source(self, name: str) -> Mapping[str, np.ndarray]:
        return self.statistics.of("source", name)

    def of_variable(self, name: str) -> Mapping[str, np.ndarray]:
        return self.statistics.of("variable", name)

    def units(self, source: Source) -> str:
        return "" if source.operator else next(v.units for v in self.layout if v.name == source.variable)

    def when(self, row: int) -> str:
        cycle, clock = self.statistics.cycles[row], self.plan.clock
        return f"cycle {cycle:,} ({'' if clock.calendar else 'time '}{clock.label(clock.end(cycle))})"

    def assimilates(self, source: Source) -> bool:
        return source.use == "assimilate" and self.plan.analysis.scheme != "none"

    @property
    def settled(self) -> int:
        """The cycles before this row are not judged: a filter needs time to forget its start."""
        return self.cycles // 4

    @property
    def late(self) -> int:
        return 2 * self.cycles // 3

    @cached_property
    def judged(self) -> dict[str, Consistency]:
        """By source, over the cycles that are judged."""
        return {
            s.name: Consistency(self.of_source(s.name), slice(self.settled, None)) for s in self.plan.sources
        }

    @cached_property
    def testable(self) -> list[str]:
        """The variables whose spread can be held against a twin's truth."""
        signal = dict.fromkeys((v.name for v in self.layout if v.is_state and self.plan.twin), 0.0)
        for source in (source for source in self.plan.sources if source.variable in signal):
            signal[source.variable] += np.nansum(self.judged[source.name]["signal_freedom"])
        return [name for name, total in signal.items() if total >= _ENOUGH_SIGNAL]
