"""The keys of `model`."""

from typing import Literal, Self

from pydantic import JsonValue, model_validator

from enkf_tasks.config.section import Quantity, Section


class ModelConfig(Section):
    python: str | None = None
    """`file.py:function` or `module:function`."""
    builtin: Literal["vorticity"] | None = None
    step: Quantity | None = None
    """How far one call goes; by default a whole cycle."""
    options: dict[str, JsonValue] = {}
    """Keyword arguments of the function."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        self.one_of("python", "builtin")
        if self.python is not None and not self.python.rpartition(":")[0]:
            raise ValueError(f"`python` must name the function too, as in '{self.python}:step'")
        return self
