"""The keys of a source's `correlation`."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from enkf_tasks.config.section import Positive, Quantity, Section


class CorrelationConfig(Section):
    length: Quantity | None = None
    """The distance at which the correlation, which falls exponentially, is 1/e."""
    vertical_length: Quantity | None = None
    """The same in the vertical. Without it, errors at different levels are independent."""
    time: Quantity | None = None
    """The same in time, within a cycle. Without it, errors at different times are independent."""
    matrix: str | None = None
    """A text, .npy or NetCDF file of correlations or covariances, a row per station or observation."""
    perturbations: str | None = None
    """Such a file with samples of the errors, a column each."""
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
