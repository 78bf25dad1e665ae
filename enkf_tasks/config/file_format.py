"""The keys that describe a model's own files, under `ensemble.format` and a parameter's `format`."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from enkf_tasks.config.section import Count, Number, Section, Words, not_yes_or_no, shorthand
from enkf_tasks.errors import suggest

_Length = Annotated[int, Field(ge=0), BeforeValidator(not_yes_or_no)]
_Dtype = Literal["float32", "float64", "int8", "int16", "int32", "int64", "uint8", "uint16", "uint32"]
_PLAIN_KEYS = ("arrays", "dimensions", "header", "footer", "dtype", "byte_order", "order", "width", "missing")


class DimensionConfig(Section):
    size: Count | None = None
    """The number of cells along the dimension. Without a coordinate, they are numbered from 0."""
    first: Number | None = None
    """The coordinate of the first cell in the file. Its units go under `grid.coordinates`."""
    step: Number | None = None
    """The distance from one cell to the next, which is negative if the coordinate falls."""
    values: list[Number] = []
    """The coordinate of each cell, in place of `size`, `first` and `step`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.values:
            self.refuse("size", "first", "step", because="`values` lists the cells")
        elif not self.size:
            raise ValueError("give `size`, or the coordinate's `values`")
        if len(self.given("first", "step")) == 1 or self.step == 0:
            raise ValueError("a coordinate needs both `first` and a `step` other than 0")
        return self


def _expand_dimension(value: Any) -> Any:
    return value if isinstance(value, dict) else {"values" if isinstance(value, list) else "size": value}


class ArrayConfig(Section):
    name: str
    """The array's name, by which `state` or `parameters` refers to it."""
    dimensions: Words = []
    """The names of its dimensions. An array with none is one number."""
    dtype: _Dtype | None = None
    """The type of its numbers, if that differs from the file's `dtype`."""
    header: _Length | None = None
    """How many lines, bytes or records lie before the array, after the file's header or the last array."""
    per: str | None = None
    """A dimension, such as `layer`, for each cell of which the array's `header` comes again. In a Fortran
    file, each such part is a record."""
    column: Count | None = None
    """In text, the column of a table that holds the array, counted from 1. Arrays in other columns of the
    same table follow it in the list, with no `header`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.dimensions)) < len(self.dimensions):
            raise ValueError("`dimensions` names one dimension twice")
        if self.per and self.per not in self.dimensions:
            raise ValueError(f"`per` must be one of its `dimensions`. {suggest(self.per, self.dimensions)}")
        return self


class FormatConfig(Section):
    files: str | None = None
    """A pattern, such as `*.hds`, for the files that are in this format. By default all are."""
    read: str | None = None
    """A function `read(path)` that returns a file as an xarray Dataset, as `file.py:function` or
    `module:function`."""
    write: str | None = None
    """A function `write(path, dataset)` that puts changed values into `path`, a copy of the model's file."""
    kind: Literal["text", "binary", "fortran", "npy"] | None = None
    """For plain arrays, which need no functions: `text`, raw `binary`, `fortran` (unformatted sequential
    records), or NumPy's `npy`."""
    arrays: list[ArrayConfig] = []
    """The arrays that the file holds, in its order. By default it holds the one state variable, or the
    parameter."""
    dimensions: dict[
        str, Annotated[DimensionConfig, shorthand(_expand_dimension, DimensionConfig, int, list[float])]
    ] = {}
    """For each dimension its size, or a list of its coordinate's values, or a section."""
    header: _Length = 0
    """How many lines of text, bytes or Fortran records lie at the start of the file."""
    footer: _Length = 0
    """How many lines of text, bytes or Fortran records follow the last array."""
    dtype: _Dtype | None = None
    """The type of the numbers in a `binary` or `fortran` file."""
    byte_order: Literal["little", "big"] | None = None
    """The byte order of a `binary` file, by default `little`. A Fortran file that exists shows its own."""
    order: Literal["C", "F"] | None = None
    """`C` if an array's last dimension varies fastest in the file, which is the default, and `F` if its first
    does. A `fortran` file has no default."""
    width: Count | None = None
    """In text, the number of characters in each field. Give it if neighbouring numbers may touch."""
    missing: Annotated[
        list[Number], shorthand(lambda v: v if isinstance(v, list) else [v], list[float], float)
    ] = []
    """The value or values that mark masked cells."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.read) == bool(self.kind):
            raise ValueError("give either the functions `read` and `write`, or the `kind` of plain arrays")
        if self.read:
            self.refuse(*_PLAIN_KEYS, because="the function `read` says what the file holds")
            for key in self.given("read", "write"):
                if not (code := getattr(self, key)).rpartition(":")[0]:
                    raise ValueError(f"`{key}` must name the function too, as in '{code}:{key}'")
            return self
        self.refuse("write", because="plain arrays are written without code")
        names = [array.name for array in self.arrays]
        if twice := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"`arrays` lists '{twice[0]}' twice")
        for name in (name for name in names if name in self.dimensions):
            self.dimensions[name].refuse("first", "values", because=f"the array '{name}' is that coordinate")
        self._check_kind()
        return self

    def _check_kind(self) -> None:
        """Refuse the keys that this kind of file has no use for, and ask for those that it needs."""
        unused = {
            "text": ("dtype", "byte_order"),
            "binary": ("width", "column"),
            "fortran": ("width", "column"),
            "npy": ("header", "footer", "dtype", "byte_order", "order", "width", "per", "column"),
        }[str(self.kind)]
        for section in (self, *self.arrays):
            section.refuse(*unused, because=f"`kind` is `{self.kind}`")
        is_typed = self.dtype or (self.arrays and all(array.dtype for array in self.arrays))
        if "dtype" not in unused and not is_typed:
            raise ValueError("give the `dtype` of the numbers, such as float64")
        for array in self.arrays:
            if self.kind != "fortran" and not array.header:
                array.refuse("per", because=f"the array '{array.name}' has no `header` to repeat")


def _one_or_several(value: Any) -> Any:
    """Check a single format here, so that a mistake in it is reported without a position in a list."""
    return value if isinstance(value, list) else [FormatConfig.model_validate(value)]


Formats = Annotated[list[FormatConfig], shorthand(_one_or_several, FormatConfig, list[FormatConfig])]
FieldFormat = Annotated[
    FormatConfig | None, shorthand(lambda v: {"kind": v} if isinstance(v, str) else v, FormatConfig, str)
]
