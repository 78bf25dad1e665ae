"""The keys that say what is estimated: `state`, `grid`, `ensemble`, `noise` and `parameters`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from enkf_tasks.config.file_format import FieldFormat, Formats
from enkf_tasks.config.observations import TableConfig
from enkf_tasks.config.random_fields import (
    CORRELATION_KEYS,
    FieldFileConfig,
    PerturbConfig,
    RandomFieldConfig,
    Std,
)
from enkf_tasks.config.section import Number, Positive, Quantity, Section, Words, not_yes_or_no, shorthand


class StoredConfig(Section):
    # These keys say how a state variable is stored in the user's files.
    name: str | None = None
    """The variable's name in the files, such as `core/temp`. By default its own, in any group."""
    dimensions: Words = []
    """Names for its dimensions, in the file's order. Give them if it has none, or others than `grid.file`."""
    coordinates: Words = []
    """The names of its longitude and latitude (or x and y), if a file has several pairs to choose from."""
    area: str | None = None
    """A variable with the areas or fractions by which columns that share a position are averaged."""
    units: str | None = None
    """The variable's units, if the files give none or the wrong ones."""
    standard_name: str | None = None
    """Its CF standard name, if the files give none or the wrong one. Observations are converted to it."""
    mask: str | None = None
    """A variable of the member or `grid.file` that is 0 in masked cells. Write `not NAME` for the reverse."""
    land: Number | None = None
    """The value that marks masked cells, such as land, if the files declare no missing value."""

    @model_validator(mode="after")
    def _check_land(self) -> Self:
        if self.mask:
            self.refuse("land", because="`mask` says which cells are masked")
        if len(self.coordinates) not in (0, 2):
            raise ValueError("`coordinates` takes two names, as in [glamu, gphiu]")
        if len(set(self.dimensions)) < len(self.dimensions):
            raise ValueError("`dimensions` names one dimension twice")
        return self


class BoundedConfig(Section):
    bounds: tuple[Number | None, Number | None] = (None, None)
    """The lowest and the highest value allowed. `null` leaves that side open."""

    @model_validator(mode="after")
    def _check_bounds(self) -> Self:
        lower, upper = self.bounds
        if lower is not None and upper is not None and lower >= upper:
            raise ValueError("the lower bound must be below the upper")
        return self


class TransformedConfig(BoundedConfig):
    transform: Literal["log", "logit"] | None = None
    """Anamorphosis: update the log of the height above the lower bound (or 0), or the logit within both."""

    @property
    def limits(self) -> tuple[float | None, float | None]:
        """The bounds, including those that the transform implies."""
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
    """Turn a name or a list of names into the full form of `state`, which has keys for each variable."""
    value = [value] if isinstance(value, str) else value
    if isinstance(value, list) and all(isinstance(name, str) for name in value):
        return {name: {} for name in value}
    return {name: each or {} for name, each in value.items()} if isinstance(value, dict) else value


MAX_MEMBERS = 9999

_Cells = Annotated[int, Field(ge=0), BeforeValidator(not_yes_or_no)]
_Sides = Annotated[
    tuple[_Cells, _Cells], shorthand(lambda v: v if isinstance(v, list | tuple) else (v, v), list[int], int)
]


class CoordinateConfig(Section):
    units: str | None = None
    """The coordinate's units, such as `radians`, `degrees_east` or `m`."""
    positive: Literal["up", "down"] | None = None
    """The direction in which the values grow. It also marks the variable as the vertical coordinate."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.units or self.positive):
            raise ValueError("give `units`, `positive` or both")
        return self


class GridConfig(Section):
    periodic: Words = []
    """The Cartesian axes that wrap round. Longitudes that circle the Earth need not be listed."""
    file: str | None = None
    """A file with the coordinates or masks that the members' files lack."""
    coordinates: dict[str, CoordinateConfig] = {}
    """For a coordinate, by its name in the files, the attributes that it lacks or has wrong."""
    ghost_cells: dict[str, _Sides] = {}
    """For a dimension, how many halo cells at each end are not state: a number, or `[before, after]`."""
    select: dict[str, Annotated[int | str, BeforeValidator(not_yes_or_no)]] = {}
    """For a dimension, the record that is state: an index from 0, -1 (the last), or a variable: `now - 1`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if both := set(self.select) & set(self.ghost_cells):
            raise ValueError(f"'{both.pop()}' is in both `select` and `ghost_cells`. Keep one.")
        return self


class FromRunConfig(Section):
    path: str
    """The other run's results folder."""
    time: Quantity | None = None
    """The time to start from: the end of a cycle of that run, or its start. By default `cycles.start`."""
    stage: Literal["analysis", "reanalysis"] = "analysis"
    """Which of that cycle's ensembles to take. From a run of `esmda` it is by default the reanalysis."""


class EnsembleConfig(Section):
    members: Words = []
    """The initial ensemble, as files or patterns: one or more files per member, or a member dimension."""
    size: Annotated[int, Field(ge=1, le=MAX_MEMBERS)] | None = None
    """How many members to make from the first guess."""
    first_guess: Words = []
    """The file or files from which every member starts. A built-in model has its own."""
    format: Formats = []
    """How to read and write the model's own files if they are not NetCDF: a description of plain arrays, or
    two functions. Give a list if the files are in several formats. See [Model files](model-files.md)."""
    from_run: Annotated[
        FromRunConfig | None,
        shorthand(lambda v: {"path": v} if isinstance(v, str) else v, FromRunConfig, str),
    ] = None
    """Start from a stored cycle of another run, with its noise, parameters, restart files and truth."""
    perturb: dict[str, PerturbConfig] = {}
    """For a variable, a smooth random field that is added to each member at the start."""
    spin_up: Quantity | None = None
    """How long the members run before `cycles.start`, with noise but with no analysis."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.from_run:
            self.refuse("members", "size", "first_guess", "spin_up", because="`from_run` gives the members")
        elif bool(self.members) == bool(self.size):
            raise ValueError("give either `members`, or `size` with a `first_guess`, or `from_run`")
        if self.members:
            self.refuse("first_guess", because="`members` gives the start of each member")
        patterns = [each.files for each in self.format]
        if None in patterns[:-1] or len(set(patterns)) < len(patterns):
            raise ValueError("each format in a list, except the last, needs a pattern of its own as `files`")
        return self


def _number_or_file(value: Any) -> Any:
    """Choose between the two forms here, so that a mistake is reported once and not for each form."""
    if isinstance(value, FieldFileConfig) or (type(value) in (int, float) and abs(value) < float("inf")):
        return value
    if isinstance(value, str | dict):
        return FieldFileConfig.model_validate({"file": value} if isinstance(value, str) else value)
    raise ValueError("must be a number, or the name of a file")


Value = Annotated[
    float | FieldFileConfig,
    BeforeValidator(_number_or_file, json_schema_input_type=float | str | FieldFileConfig),
]


def _named_file(value: Any) -> Any:
    return {"file": value} if isinstance(value, str) else value


class MemberTableConfig(TableConfig):
    file: str
    """A table with a row for each member, as text or .xlsx. A column `member` may number the rows."""
    column: str | None = None
    """The column with the parameter's values. By default it has the parameter's name."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.refuse("time_columns", "time_format", "time_zone", "time_shift", because="members have no times")
        return self


class ZonesConfig(FieldFileConfig):
    file: str
    """A file with the whole number of each cell's zone: NetCDF, `.npy`, or in the parameter's `format`."""
    variable: str | None = None
    """The map's name in the file. By default it is `zones` in NetCDF, and otherwise the parameter's name."""
    mean: dict[int, Number] = {}
    """The prior mean of a zone, by its number. The other zones have the parameter's `mean`."""
    std: dict[int, Positive] = {}
    """The prior standard deviation of a zone, by its number. The other zones have the parameter's `std`."""


class ParameterConfig(TransformedConfig, RandomFieldConfig):
    std: Std | None = None
    """The prior standard deviation, in the parameter's own units: a number, a file with a field, or a
    fraction of the mean as `{relative: 0.1}`."""
    mean: Value | None = None
    """The prior mean, which the members have at the start: a number, or for a field a file."""
    distribution: Literal["normal", "uniform", "log_uniform"] = "normal"
    """A `normal` prior has a `mean` and a `std`, and is normal after any `transform`. A `uniform` or
    `log_uniform` one has only `bounds`, which no analysis takes it beyond."""
    table: Annotated[MemberTableConfig | None, shorthand(_named_file, MemberTableConfig, str)] = None
    """A table that gives each member's value of a scalar, in place of a distribution."""
    zones: Annotated[ZonesConfig | None, shorthand(_named_file, ZonesConfig, str)] = None
    """Makes the parameter a field that has one random value in each zone of a map."""
    like: str | None = None
    """Makes the parameter a field, with the grid and the mask of this state variable or parameter."""
    keep_spread: Annotated[Number, Field(ge=0, le=1)] = 0.1
    """No analysis takes the spread below this fraction of what it was at the start; 0 lets it collapse."""
    units: str | None = None
    """The parameter's units, which are only recorded in the results."""
    format: FieldFormat = None
    """The format in which a command gets the field, and of its `mean` unless that is NetCDF. `text` and `npy`
    are short for `{kind: text}` and `{kind: npy}`. If the state has no grid, its `dimensions` can give
    one."""
    file: str | None = None
    """The model's own file for the field, in that `format`. Each member's folder gets a copy under the same
    name, with the member's values. Without it, a file is made that holds only the field."""

    @property
    def prior(self) -> str:
        """The kind of prior, which is `table`, `zones` or else the distribution."""
        return "table" if self.table else "zones" if self.zones else self.distribution

    @property
    def field_keys(self) -> list[str]:
        """The keys that make the parameter a field. A scalar has none."""
        in_files = [key for key in ("mean", "std") if isinstance(getattr(self, key), FieldFileConfig)]
        return self.given("like", "zones", *CORRELATION_KEYS, "format") + in_files

    @model_validator(mode="after")
    def _check_prior(self) -> Self:
        if self.table:
            self.refuse("distribution", "mean", "std", because="`table` gives the members' values")
            self.refuse(*self.field_keys, because="`table` gives one number for each member")
        elif self.distribution != "normal":
            self._check_uniform()
        else:
            for key in ("mean", "std"):
                elsewhere = getattr(self.zones, key) if self.zones else key == "std" and self.archive
                if getattr(self, key) is None and not elsewhere:
                    raise ValueError(f"`{key}` is missing. Give it, or a `distribution`, or a `table`.")
        if self.zones:
            self.refuse(
                *CORRELATION_KEYS, because="each zone has one value, which is independent of the others"
            )
            if not all(isinstance(each, float | None) for each in (self.mean, self.std)):
                raise ValueError("with `zones`, `mean` and `std` are numbers. List each zone's under it.")
        return self

    def _check_uniform(self) -> None:
        because = f"the `bounds` say all there is to say of a `{self.distribution}` distribution"
        self.refuse("mean", "std", "transform", because=because)
        if self.zones:
            self.zones.refuse("mean", "std", because=because)
        if self.archive:
            self.archive.refuse("factor", because=because)
        lower, upper = self.bounds
        if lower is None or upper is None:
            raise ValueError(f"a `{self.distribution}` distribution needs both `bounds`, as in [0.1, 10]")
        if self.distribution == "log_uniform" and lower <= 0:
            raise ValueError("a `log_uniform` distribution needs a lower bound above 0")

    @model_validator(mode="after")
    def _check_format(self) -> Self:
        if self.format:
            self.format.refuse("files", because="it is the format of this parameter's files")
        elif self.file:
            raise ValueError("`file` needs a `format`, which says where in it the field lies")
        return self
