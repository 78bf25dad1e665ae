"""The keys of `failures`."""

from typing import Annotated

from pydantic import BeforeValidator, Field

from enkf_tasks.config.section import Section, not_yes_or_no, shorthand
from enkf_tasks.settings import Failures


class FailuresConfig(Section):
    allowed: Annotated[int, Field(ge=0), BeforeValidator(not_yes_or_no)] = 0
    """How many members one cycle may lose, after `model.retries`. The analysis replaces them."""

    def settled(self) -> Failures:
        return Failures(self.allowed)


FailuresSetting = Annotated[
    FailuresConfig,
    shorthand(lambda v: {"allowed": v} if isinstance(v, int | str) else v, FailuresConfig, int),
]
"""The section, or just the number allowed."""
