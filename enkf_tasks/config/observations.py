"""The keys of each source in `observations`."""

import math
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, JsonValue, TypeAdapter, field_validator, model_validator

from enkf_tasks.config.bias import BiasSetting
from enkf_tasks.config.section import Count, Number, Positive, Quantity, Section, Words, shorthand


class CorrelationConfig(Section):
    length: Quantity | None = None
    """The distance at which the correlation, which falls exponentially, is 1/e."""
    vertical_length: Quantity | None = None
    """That distance in the vertical. Without it, errors at different levels are independent."""
    time: Quantity | None = None
    """The time in which it falls to 1/e within a cycle. Without it, different times are independent."""
    matrix: str | None = None
    """A text, .npy or NetCDF file of correlations or covariances, a row per station or observation."""
    perturbations: str | None = None
    """A text, .npy or NetCDF file of samples of the errors, with a column for each sample."""
    truncation: Annotated[Positive, Field(le=1)] = 0.99
    """With `perturbations`: the fraction of the predictions' variance that the subspace keeps."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        scales = self.given("length", "vertical_length", "time")
        if bool(scales) + len(self.given("matrix", "perturbations")) != 1:
            raise ValueError(
                "give either `length`, `vertical_length` and `time`; or `matrix`; or `perturbations`"
            )
        if not self.perturbations:
            self.refuse("truncation", because="only `perturbations` are inverted in a subspace")
        return self

    @property
    def kind(self) -> str:
        return "matrix" if self.matrix else "perturbations" if self.perturbations else "distance"

    @property
    def file(self) -> str | None:
        return self.matrix or self.perturbations


def _name_or_thicknesses(value: Any) -> Any:
    numbers = isinstance(value, list) and all(type(each) in (int, float) and each > 0 for each in value)
    if not (value and (numbers or isinstance(value, str))):
        raise ValueError("must be the name of a state variable, or a list of positive numbers, one per layer")
    return value


def _check_function(key: str, value: str, example: str) -> None:
    module, _, function = value.rpartition(":")
    if not module or not function:
        raise ValueError(
            f"`{key}` must name a file and a function, as in '{module or function or 'file.py'}:{example}'"
        )


class OperatorConfig(Section):
    variable: str = ""
    """The state variable that is observed. With an `operator` or an `output`, its grid places the rows."""
    output: str | None = None
    """One of `model.outputs`, in place of `variable`. The rows are joined with it by station and time."""
    operator: str | None = None
    """Your own function that predicts the observations, as `file.py:function` or `module:function`."""
    options: dict[str, JsonValue] = {}
    """Keyword arguments of the `operator`."""
    reads: Words | None = None
    """What the `operator` uses besides `variable` and the parameters; by default it gets the whole state."""
    position: Literal["point", "column", "none"] = "point"
    """Whether rows with an `operator` or `output` have every coordinate, the horizontal ones, or none."""
    thickness: Annotated[str | list[float], BeforeValidator(_name_or_thicknesses)] | None = None
    """If values are means over layers: the state variable with their thicknesses, or a list in metres."""

    @model_validator(mode="after")
    def _check_operator(self) -> Self:
        if self.output:
            self.refuse(
                "operator", "options", "reads", "thickness", because="the model's `output` predicts them"
            )
            return self
        if not self.variable:
            raise ValueError(
                "`variable` is missing. Name the state variable that is observed, or give an `output`"
            )
        if self.operator is None:
            self.refuse("options", "reads", "position", because="there is no `operator`")
            return self
        _check_function("operator", self.operator, "predict")
        self.refuse("units", because="values are compared as they are with what the `operator` returns")
        if self.position != "point":
            self.refuse("thickness", because=f"with `position: {self.position}` observations have no depth")
        return self


class SyntheticConfig(Section):
    count: Count | None = None
    """The number of stations, on active cells chosen at random; without it, every active cell has one."""
    stride: Count = 1
    """Stations lie only on every n-th cell along each horizontal axis."""
    per_cycle: Count = 1
    """How often a station reports in a cycle. Reports are evenly spaced, the last at the cycle's end."""


class LimitsConfig(Section):
    min: Number | None = None
    """The smallest number that is accepted."""
    max: Number | None = None
    """The largest number that is accepted."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError("`min` must not be above `max`")
        return self


def _entry(value: Any) -> Any:
    """Check one entry here, so that a mistake is reported once and not for each form that it may take."""
    if isinstance(value, dict | LimitsConfig):
        return LimitsConfig.model_validate(value)
    if isinstance(value, str) or (type(value) in (int, float) and math.isfinite(value)):
        return value
    raise ValueError(
        "must be a number, a word or limits such as {max: 3}. Put quotes round true, no and the like."
    )


def _entries(value: Any) -> Any:
    if value == []:
        raise ValueError("lists nothing, and so no row could fit. Give a value.")
    return value if isinstance(value, list) else [value]


def _column_name(value: Any) -> Any:
    if isinstance(value, int | float):
        raise ValueError("must be the name of a column. Put quotes round a name that looks like a number.")
    return value


def _name(value: Any) -> Any:
    """Take a whole number, such as the year 2020, as a name."""
    return str(value) if type(value) is int else value


Accepted = Annotated[
    list[Annotated[float | str | LimitsConfig, BeforeValidator(_entry)]],
    shorthand(_entries, list[float | str | LimitsConfig], float, str, LimitsConfig),
]
"""A number, a word, limits such as `{max: 3}`, or a list of these."""


class TableConfig(Section):
    """How a table is read, where the file leaves it open."""

    missing: Annotated[
        list[Quantity], shorthand(lambda v: v if isinstance(v, list) else [v], list[float | str], float, str)
    ] = []
    """Numbers or words that stand for no value."""
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for numbers such as 1,280 that leave it open."""
    header: Words = []
    """A name for each column, for text files that have no header row."""
    comment: str | None = None
    """What begins a line to be skipped among the rows. With `""`, rows that begin with `#` are data."""
    sheet: Annotated[str, BeforeValidator(_name)] | None = None
    """The name of the sheet to read, if several in a workbook have the wanted columns."""
    select: dict[str, Accepted] = {}
    """Read only the rows with these values in the file's columns, as `{station: A, depth: {max: 5}}`."""
    time_columns: Words = []
    """The columns that together give the time: year, month, day, hour and so on, or date and time of day."""
    time_format: str | None = None
    """A strptime format such as `%d/%m/%y`, or units such as `days since 1899-12-30`."""
    time_zone: str | None = None
    """The zone of times that state none, such as `Europe/Berlin` or `UTC-5`; without it they are in UTC."""
    time_shift: Quantity | None = None
    """What is added to every time: `1 day` moves a daily mean from the start of its day to the end."""

    @field_validator("time_format")
    @classmethod
    def _is_format(cls, text: str) -> str:
        if "%" not in text and " since " not in text:
            raise ValueError("must be a format such as '%d/%m/%Y', or units such as 'days since 1899-12-30'")
        return text


class SourceCoordinateConfig(Section):
    """What a coordinate in a source's files means, where they say nothing or the wrong thing."""

    units: str | None = None
    """Its units in the files, such as `cm`, `radians` or `degrees_west`."""
    positive: Literal["up", "down"] | None = None
    """The direction in which a vertical coordinate grows in the files."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.units and not self.positive:
            raise ValueError("give `units`, `positive` or both")
        return self


class BoxConfig(Section):
    """The boxes in space and time for thinning or superobbing. No box spans two levels or two cycles."""

    length: Quantity | None = None
    """The width of a box, such as `100 km`; by default a box is one cell of the grid."""
    time: Quantity | None = None
    """How long a box lasts, counted from the start of each cycle; by default the whole cycle."""


def _boxes(value: Any) -> Any:
    if isinstance(value, bool):
        return {} if value else None
    return {"length": value} if isinstance(value, str | int | float) else value


Boxes = Annotated[BoxConfig | None, shorthand(_boxes, BoxConfig, bool, float, str)]


class StationsConfig(TableConfig):
    """A table of stations' names and coordinates, and how it is read."""

    file: str
    """The path of the table, as text or .xlsx."""
    columns: dict[str, Annotated[str, BeforeValidator(_column_name)]] = {}
    """Its names for `station` and the coordinates, if they are neither the usual ones nor the source's."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.refuse("time_columns", "time_format", "time_zone", "time_shift", because="stations stay put")
        return self


class RelativeErrorConfig(Section):
    """An error of max(relative * |value|, min), with the value in the files' units."""

    relative: Positive
    """The fraction of the observed value, so low readings weigh more; if `synthetic`, of the true value."""
    min: Positive | None = None
    """The least error, in the files' units. It is needed if a value is 0, and for `synthetic`."""

    @field_validator("relative")
    @classmethod
    def _is_fraction(cls, relative: float) -> float:
        if relative > 1:
            raise ValueError(f"must be a fraction of at most 1. For {relative:g}%, write {relative / 100:g}")
        return relative


_POSITIVE = TypeAdapter(Positive, config={"allow_inf_nan": False})


def _error(value: Any) -> Any:
    """Check the form that was given, so that a mistake is not reported once for each form."""
    if isinstance(value, dict | RelativeErrorConfig):
        return RelativeErrorConfig.model_validate(value)
    return _POSITIVE.validate_python(value)


class SourceConfig(TableConfig, OperatorConfig):
    files: Words = []
    """Paths or patterns of tables (text, .xlsx), NetCDF files (CF, Argo, IODA) or DART obs_seq files."""
    reader: str | None = None
    """Your own function that turns each file's path into a DataFrame, as `file.py:function`."""
    stations: Annotated[
        StationsConfig | None,
        shorthand(lambda v: {"file": v} if isinstance(v, str) else v, StationsConfig, str),
    ] = None
    """A table of `station` and coordinates, which places the rows by their names: a path, or a section."""
    synthetic: SyntheticConfig | None = None
    """In a twin experiment (OSSE): observe the truth, at the rows of `files`, at `stations`, or on cells."""
    error: Annotated[Positive | RelativeErrorConfig, BeforeValidator(_error)] | None = None
    """The errors' standard deviation in the files' units, or `{relative, min}`, for rows that have none."""
    correlation: Annotated[
        CorrelationConfig | None,
        shorthand(
            lambda v: {"length": v} if isinstance(v, str | int | float) else v, CorrelationConfig, float, str
        ),
    ] = None
    """How this source's errors are correlated: a correlation length, or a section."""
    bias: BiasSetting = None
    """A constant offset of the values to estimate, as the parameter `<source>_bias`. Give its prior
    standard deviation, or a section."""
    radius: Quantity | None = None
    """This source's own localisation radius, in place of `analysis.localisation.radius`."""
    updates: Annotated[Words, Field(min_length=1)] = []
    """The only state variables, parameters and noisy forcings that this source may change."""
    use: Literal["assimilate", "verify"] = "assimilate"
    """`verify` scores the run against these observations, and never assimilates them."""
    compare: Literal["at_time", "at_end", "window_mean"] = "at_time"
    """Compare with the state at the observation's time, at the cycle's end, or averaged over the cycle."""
    columns: dict[str, Annotated[str | None, BeforeValidator(_column_name)]] = {}
    """The file's names for `time`, `value`, `error`, `station` and coordinates. Null ignores a column."""
    at: dict[str, Number] = {}
    """Coordinates that all rows share, such as `depth: 0`."""
    coordinates: dict[str, SourceCoordinateConfig] = {}
    """The units and direction of the files' coordinates, as `{depth: {units: cm, positive: up}}`."""
    units: str | None = None
    """The units of the values and errors, if the files state none or the wrong ones, such as `0.1 degC`."""
    flags: dict[str, Accepted] = {}
    """The good values of the file's quality flags, as `{qc: [1, 2]}`; other rows are left out."""
    range: tuple[Number | None, Number | None] | None = None
    """The lowest and highest plausible value, in the files' units; either may be null."""
    thin: Boxes = None
    """Thinning: keep only the best observation in each box. A length is its width; `true` means a cell."""
    merge: Boxes = None
    """Superobbing: replace each box's observations by their weighted mean. Boxes are given as for `thin`."""

    @property
    def relative_error(self) -> float:
        """The fraction of a value that is its error, which is 0 unless `error` is relative."""
        return self.error.relative if isinstance(self.error, RelativeErrorConfig) else 0.0

    @property
    def least_error(self) -> float:
        """The error of a value of 0, in the files' units. It is NaN if there is no `error`."""
        if isinstance(self.error, RelativeErrorConfig):
            return self.error.min or 0.0
        return self.error or math.nan

    def error_of(self, values: np.ndarray) -> np.ndarray | float:
        """Return what `error` gives to values in the files' units."""
        if not self.relative_error:
            return self.least_error
        return np.maximum(self.relative_error * np.abs(values), self.least_error)

    def _check_synthetic(self, network: SyntheticConfig) -> None:
        if self.files and (given := network.given("count", "stride", "per_cycle")):
            raise ValueError(
                f"`synthetic.{given[0]}` would have no effect, because `files` give the places and times."
                " Write `synthetic: {}`, or remove `files`."
            )
        if self.stations and (given := network.given("count", "stride")):
            raise ValueError(
                f"`synthetic.{given[0]}` would have no effect, because `stations` gives the places. Remove"
                " one of them."
            )
        if not self.files:
            placing = () if self.stations else ("columns", "at", "coordinates")
            reading = ("reader", *placing, "units", "flags", "range", *TableConfig.model_fields)
            self.refuse(*reading, because="no file of observations is read")
            self.refuse("thin", "merge", because="`synthetic` says where the stations are")
            if unread := sorted({"time", "value", "error"} & set(self.columns)):
                raise ValueError(f"`columns.{unread[0]}` would have no effect without `files`. Remove it.")
            if self.error is None and not (self.correlation and self.correlation.file):
                raise ValueError("synthetic observations need an `error`")
        if self.relative_error and not self.least_error:
            raise ValueError("`error` needs a `min`, since the truth may be 0 at a synthetic observation")
        if self.relative_error and self.merge:
            raise ValueError("`merge` weighs by errors, which here depend on the truth. Use `thin`")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.files and not self.synthetic:
            raise ValueError("give either `files` or, in a twin experiment, `synthetic`")
        if self.synthetic:
            self._check_synthetic(self.synthetic)
        if self.stations and not self.columns.get("station", "station"):
            raise ValueError("`stations` needs the names that `columns.station` would ignore. Remove one")
        if self.reader is not None:
            _check_function("reader", self.reader, "read")
            self.refuse(
                "header",
                "decimal",
                "comment",
                "sheet",
                because="the `reader` names the columns and reads the numbers",
            )
        if self.use == "verify":
            # The correlation of a synthetic source still serves to draw its errors.
            unused = ["radius"] if self.synthetic else ["radius", "correlation"]
            self.refuse(*unused, "updates", "bias", because="the source is never assimilated")
        if self.correlation and self.merge:
            raise ValueError("`merge` takes errors to be independent. With a `correlation`, use `thin`")
        if self.output:
            self.refuse("merge", because="a superobservation would have no station in the `output`")
            if not self.files and not self.stations:
                raise ValueError("synthetic observations of an `output` need `stations` or `files`")
        if self.thin and self.merge:
            raise ValueError("give either `thin` or `merge`")
        if self.time_columns and "time" in self.columns:
            raise ValueError("give either `time_columns` or `columns.time`")
        if unnamed := [
            column for column, name in self.columns.items() if not name and column not in ("error", "station")
        ]:
            raise ValueError(f"`columns.{unnamed[0]}` needs the name of a column in the file")
        low, high = self.range or (None, None)
        if low is not None and high is not None and low > high:
            raise ValueError("`range` must give the lowest value first")
        return self
