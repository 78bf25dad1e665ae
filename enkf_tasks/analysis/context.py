"""What the analysis of every cycle has in common."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.noise import stream
from enkf_tasks.observations.error_covariance import Errors
from enkf_tasks.observations.operator import Operators
from enkf_tasks.observations.window import Window
from enkf_tasks.plan import Analysis, MemberFile, Plan, Source
from enkf_tasks.store.atomic import read_arrays
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.variables import read_places, read_variables


@dataclass(frozen=True)
class Assimilation:
    folder: RunFolder
    settings: Analysis
    sources: Sequence[Source]
    variables: Sequence[Variable]
    clock: Clock
    seed: int
    cycles_before: int
    memory: int | None = None

    @classmethod
    def of(cls, folder: RunFolder, plan: Plan, variables: Sequence[Variable]) -> "Assimilation":
        return cls(
            folder,
            plan.analysis,
            plan.sources,
            variables,
            plan.clock,
            plan.seed,
            plan.initial.cycles_before,
            plan.memory,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker reads the grids from the folder, and is not sent them."""
        return _reopened, (self.folder, self.settings)

    def stream(self, purpose: str, cycle: int, member: int = 0) -> np.random.Generator:
        return stream(self.seed, purpose, self.cycles_before + cycle, member)

    @cached_property
    def places(self) -> Places:
        return read_places(self.folder.places)

    @cached_property
    def columns(self) -> Places:
        """With `lag: all`, a place at every wet column, or at every wet cell if there are layers."""
        return read_places(self.folder.columns)

    @cached_property
    def operators(self) -> Operators:
        return Operators(self.sources, self.variables, self.clock)

    @cached_property
    def static(self) -> list[MemberFile]:
        return self.folder.static.files(self.settings.static.size) if self.settings.static else []

    @cached_property
    def scheme(self) -> Callable[..., np.ndarray]:
        """The function that gives X5."""
        from enkf_tasks.analysis.user_scheme import OwnScheme
        from enkf_tasks.maths.in_memory import SCHEMES

        return OwnScheme(self.settings.users) if self.settings.users else SCHEMES[self.base_scheme]

    @property
    def perturbs(self) -> bool:
        """Whether the scheme takes perturbed observations."""
        return getattr(self.scheme, "perturbed", self.base_scheme == "stochastic")

    @property
    def base_scheme(self) -> str:
        """EnOI needs only the mean's weights, which `denkf` gives at least cost."""
        return {"enoi": "denkf", "hybrid": "sqrt", "none": "sqrt"}.get(
            self.settings.scheme, self.settings.scheme
        )

    @cached_property
    def _stored_errors(self) -> dict[str, np.ndarray]:
        from_files = any(each.correlation and each.correlation.kind != "distance" for each in self.sources)
        return read_arrays(self.folder.errors) if from_files else {}

    def errors(self, window: Window) -> Errors:
        return Errors(window, self.sources, self.variables, self._stored_errors)


def _reopened(folder: RunFolder, settings: Analysis) -> Assimilation:
    return Assimilation.of(
        folder, replace(folder.read_plan(), analysis=settings), read_variables(folder.layout)
    )
