"""The keys of each source in `observations`."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from enkf_tasks.config.operators import OperatorConfig
from enkf_tasks.config.section import Count, Number, Positive, Quantity, Section, Words, shorthand


class SyntheticConfig(Section):
    count: Count | None = None
    """This many stations, on wet cells chosen at random; without it, on all of them."""
    stride: Count = 1
    """Only on every n-th cell along each horizontal axis."""
    per_cycle: Count = 1
    """Reports per cycle, evenly spaced, the last at its end."""


class TableConfig(Section):
    """How a table is read, where the file leaves it open."""

    missing: Annotated[
        list[Quantity], shorthand(lambda v: v if isinstance(v, list) else [v], list[float | str], float, str)
    ] = []
    """Numbers or words that stand for no value."""
    time_format: str | None = None
    """A strptime format, for dates that are ambiguous."""
    decimal: Literal[".", ","] | None = None


class SourceConfig(TableConfig, OperatorConfig):
    files: Words = []
    """CSV or NetCDF files, or patterns."""
    synthetic: SyntheticConfig | None = None
    """In a twin experiment: observe the truth, with random errors."""
    error: Positive | None = None
    """The standard deviation, for rows that have none of their own."""
    use: Literal["assimilate", "verify"] = "assimilate"
    compare: Literal["at_time", "at_end", "window_mean"] = "at_time"
    """With the state at the observation's own time, at the cycle's end, or averaged over the cycle."""
    columns: dict[str, str] = {}
    """Our name for a column: the file's."""
    at: dict[str, Number] = {}
    """Coordinates that all rows share, such as `depth: 0`."""
    units: str | None = None
    """Of values and errors, if the files do not say or say wrong."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.files) == bool(self.synthetic):
            raise ValueError("give either `files` or, in a twin experiment, `synthetic`")
        if self.synthetic:
            self.refuse(
                "columns", "at", "units", "missing", "time_format", "decimal", because="no file is read"
            )
            if self.error is None:
                raise ValueError("synthetic observations need an `error`")
        return self
