"""The keys that say what is estimated: `state`, `grid`, `ensemble`, `noise` and `parameters`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from enkf_tasks.config.section import Number, Positive, Quantity, Section, Words, not_yes_or_no, shorthand


class StoredConfig(Section):
    name: str | None = None
    """What the files call it, such as `core/temp`; by default its own name, in whichever group."""
    dimensions: Words = []
    """Names for its dimensions, in the file's order, where the file has none or others than `grid.file`."""
    coordinates: Words = []
    """Its longitude and latitude (or x and y), where a file has several pairs and does not say which."""
    units: str | None = None
    """If the files do not say, or say wrong."""
    mask: str | None = None
    """A variable, in the member or in `grid.file`, that is 0 on land; or `not NAME` for the reverse."""
    land: Number | None = None
    """The value that it has on land, if the files declare none."""

    @model_validator(mode="after")
    def _check_land(self) -> Self:
        if self.mask:
            self.refuse("land", because="`mask` says where the land is")
        if len(self.coordinates) not in (0, 2):
            raise ValueError("`coordinates` takes two names, as in [glamu, gphiu]")
        if len(set(self.dimensions)) < len(self.dimensions):
            raise ValueError("`dimensions` names one dimension twice")
        return self


class BoundedConfig(Section):
    bounds: tuple[Number | None, Number | None] = (None, None)
    """Lower and upper; `null` leaves a side open."""

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        lower, upper = self.bounds
        if lower is not None and upper is not None and lower >= upper:
            raise ValueError("the lower bound must be below the upper")
        return self


class TransformedConfig(BoundedConfig):
    transform: Literal["log", "logit"] | None = None
    """Update the log of the distance above the lower bound (0 if none), or the logit between the bounds."""

    @property
    def limits(self) -> tuple[float | None, float | None]:
        """The bounds, with those that the transform implies."""
        lower, upper = self.bounds
        if self.transform == "logit" and self.bounds == (None, None):
            return 0.0, 1.0
        return (0.0 if self.transform == "log" and lower is None else lower), upper

    @model_validator(mode="after")
    def _check_transform(self) -> Self:
        lower, upper = self.limits
        if self.transform == "logit" and None in (lower, upper):
            raise ValueError("`transform: logit` needs both bounds. Give the other, or none for 0 to 1.")
        if lower is not None and upper is not None and lower >= upper:
            raise ValueError("`transform: log` counts from 0, above the upper bound. Give a lower bound.")
        return self


class VariableConfig(StoredConfig, TransformedConfig):
    pass


def expand_state(value: Any) -> Any:
    value = [value] if isinstance(value, str) else value
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return {name: {} for name in value}
    return {name: each or {} for name, each in value.items()} if isinstance(value, dict) else value


class PerturbConfig(Section):
    std: Positive
    """The standard deviation, in the variable's units."""
    length: Quantity | None = None
    """Where the horizontal correlation is 1/e; without it, cells are independent."""
    vertical_length: Quantity | None = None
    """The same between levels; without it, levels are independent."""


class NoiseConfig(PerturbConfig):
    time: Quantity | None = None
    """Where the correlation in time is 1/e; without it, the noise is white."""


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


class FieldFileConfig(Section):
    file: str
    """A NetCDF file with the field, on the grid of the state."""
    variable: str | None = None
    """The field's name in the file; by default the parameter's."""


def _number_or_file(value: Any) -> Any:
    """Decided here, so that a mistake is reported once and not for each form."""
    if isinstance(value, FieldFileConfig) or (type(value) in (int, float) and abs(value) < float("inf")):
        return value
    if isinstance(value, str | dict):
        return FieldFileConfig.model_validate({"file": value} if isinstance(value, str) else value)
    raise ValueError("must be a number, or the name of a NetCDF file")


Value = Annotated[
    float | FieldFileConfig,
    BeforeValidator(_number_or_file, json_schema_input_type=float | str | FieldFileConfig),
]


class ParameterConfig(TransformedConfig, PerturbConfig):
    mean: Value
    """The members' mean at the start: a number, or for a field a NetCDF file."""
    like: str | None = None
    """Makes it a field, with the grid and the land of this state variable."""
    keep_spread: Annotated[Number, Field(ge=0, le=1)] = 0.1
    """No analysis takes the spread below this fraction of what it was at the start; 0 lets it collapse."""
    units: str | None = None
    """Recorded in the results."""
