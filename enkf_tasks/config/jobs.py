"""The keys of `jobs`."""

from typing import Annotated, Literal

from enkf_tasks.config.section import Count, Section, shorthand, word_for_none


class JobsConfig(Section):
    members: Annotated[Count | None, shorthand(word_for_none("all"), int, Literal["all"])] = 1
    """How many members one job forecasts and one file holds, or `all`."""
    cycles: Count = 1
    """How many cycles one job runs; above 1, a job does every stage of them for all members."""
