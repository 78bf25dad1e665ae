"""The keys of `grid` and `ensemble`, which say where the state is."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from enkf_tasks.config.fields import PerturbConfig
from enkf_tasks.config.section import Quantity, Section, Words, not_yes_or_no, shorthand

MAX_MEMBERS = 9999

_Cells = Annotated[int, Field(ge=0), BeforeValidator(not_yes_or_no)]
_Sides = Annotated[
    tuple[_Cells, _Cells], shorthand(lambda v: v if isinstance(v, list | tuple) else (v, v), list[int], int)
]


class GridConfig(Section):
    periodic: Words = []
    """Cartesian axes that wrap round. Longitudes that circle the Earth do so unasked."""
    file: str | None = None
    """A NetCDF file with coordinates or masks that the members lack."""
    ghost_cells: dict[str, _Sides] = {}
    """By dimension, the cells at each end that are not state: a number, or `[before, after]`."""
    select: dict[str, Annotated[int | str, BeforeValidator(not_yes_or_no)]] = {}
    """By dimension, the one record that is state: from 0, -1 for the last, or a variable as in `now - 1`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if both := set(self.select) & set(self.ghost_cells):
            raise ValueError(f"'{both.pop()}' is in both `select` and `ghost_cells`. Keep one.")
        return self


class FromRunConfig(Section):
    path: str
    """The other run's results folder."""
    time: Quantity | None = None
    """The end of the cycle to take, or that run's start; by default `cycles.start`."""
    stage: Literal["analysis", "reanalysis"] = "analysis"
    """Which of that cycle's ensembles to take."""


class EnsembleConfig(Section):
    members: Words = []
    """Files or patterns: a file or several per member, or files with a member dimension."""
    size: Annotated[int, Field(ge=1, le=MAX_MEMBERS)] | None = None
    """How many members to make from the first guess."""
    first_guess: Words = []
    """The file or files from which every member starts. A built-in model has its own."""
    from_run: Annotated[
        FromRunConfig | None,
        shorthand(lambda v: {"path": v} if isinstance(v, str) else v, FromRunConfig, str),
    ] = None
    """Start from a stored cycle of another run, with its noise, parameters, restart files and truth."""
    perturb: dict[str, PerturbConfig] = {}
    """By variable, a smooth random field that is added to each member at the start."""
    spin_up: Quantity | None = None
    """How long the members run, with noise, to reach `cycles.start`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.from_run:
            self.refuse("members", "size", "first_guess", "spin_up", because="`from_run` gives the members")
        elif bool(self.members) == bool(self.size):
            raise ValueError("give either `members`, or `size` with a `first_guess`, or `from_run`")
        if self.members:
            self.refuse("first_guess", because="`members` gives the start of each member")
        return self
