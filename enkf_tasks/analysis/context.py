"""What the analysis of every cycle has in common."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.ensemble.members import Access
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.noise import stream
from enkf_tasks.maths.schemes.interface import Scheme
from enkf_tasks.observations.error_covariance import ErrorCovariance
from enkf_tasks.observations.operators import Operators
from enkf_tasks.observations.window import Window
from enkf_tasks.plan import Analysis, MemberFile, Plan, Source
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.reading import read_arrays
from enkf_tasks.store.variables import read_places, read_variables


@dataclass(frozen=True)
class Assimilation:
    """The settings, variables and places that the analysis of every cycle needs.

    `cycles_before` counts the cycles of an earlier run that this one continues, and `memory` is in megabytes.
    """

    folder: RunFolder
    settings: Analysis
    sources: Sequence[Source]
    variables: Sequence[Variable]
    clock: Clock
    seed: int
    cycles_before: int
    memory: int | None
    access: Access

    @classmethod
    def of(
        cls, folder: RunFolder, plan: Plan, variables: Sequence[Variable], access: Access
    ) -> "Assimilation":
        return cls(
            folder,
            plan.analysis,
            plan.sources,
            variables,
            plan.clock,
            plan.seed,
            plan.initial.cycles_before,
            plan.memory,
            access,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle only the folder and the settings. A dask worker reads the grids from the folder itself."""
        return _reopened, (self.folder, self.settings, self.access)

    def stream(self, purpose: str, cycle: int, member: int = 0) -> np.random.Generator:
        """Return the random generator for one purpose, cycle and member."""
        return stream(self.seed, purpose, self.cycles_before + cycle, member)

    @cached_property
    def places(self) -> Places:
        """Return the places at which the filter computes its weights."""
        return read_places(self.folder.places)

    @cached_property
    def columns(self) -> Places:
        """Return the places of the smoother with `lag: all`.

        There is one at every active column, or at every active cell under vertical localisation.
        """
        return read_places(self.folder.column_places)

    @cached_property
    def operators(self) -> Operators:
        return Operators(self.sources, self.variables, self.clock)

    @cached_property
    def static(self) -> list[MemberFile]:
        """Return the files of the static ensemble, if there is one."""
        return self.folder.static.files(self.settings.static.size) if self.settings.static else []

    @cached_property
    def scheme(self) -> Scheme:
        """Return the scheme, with a user's function loaded."""
        if not self.settings.users:
            return self.settings.traits
        from enkf_tasks.analysis.user_scheme import OwnScheme

        function = OwnScheme(self.settings.users)
        return replace(self.settings.traits, weights=function, perturbed=function.perturbed)

    @cached_property
    def _stored_errors(self) -> dict[str, np.ndarray]:
        from_files = any(each.correlation and each.correlation.kind != "distance" for each in self.sources)
        return read_arrays(self.folder.errors) if from_files else {}

    def errors(self, window: Window) -> ErrorCovariance:
        """Return the error covariance R of these observations."""
        return ErrorCovariance(window, self.sources, self.variables, self._stored_errors)


def _reopened(folder: RunFolder, settings: Analysis, access: Access) -> Assimilation:
    return Assimilation.of(
        folder, replace(folder.read_plan(), analysis=settings), read_variables(folder.variables), access
    )
