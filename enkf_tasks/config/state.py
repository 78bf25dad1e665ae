"""The keys of `grid` and `ensemble`, which say where the state is."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from enkf_tasks.config.fields import PerturbConfig
from enkf_tasks.config.section import Quantity, Section, Words

MAX_MEMBERS = 9999


class GridConfig(Section):
    periodic: Words = []
    """Cartesian axes that wrap round. Longitudes that circle the Earth do so unasked."""


class EnsembleConfig(Section):
    members: Words = []
    """Files or patterns: a file per member, or files with a member dimension."""
    size: Annotated[int, Field(ge=2, le=MAX_MEMBERS)] | None = None
    first_guess: str | None = None
    """The file from which every member starts. A built-in model has its own."""
    perturb: dict[str, PerturbConfig] = {}
    spin_up: Quantity | None = None
    """How long the members run, with noise, to reach `cycles.start`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.members) == bool(self.size):
            raise ValueError("give either `members`, or `size` with a `first_guess`")
        if self.members:
            self.refuse("first_guess", because="`members` gives the start of each member")
        return self
