"""The keys of `keep`."""

from typing import Annotated, Any, Literal

from enkf_tasks.config.section import Count, Section, shorthand, word_for_none
from enkf_tasks.settings import Keep


class KeepConfig(Section):
    every: Annotated[Count | None, shorthand(word_for_none("never"), int, Literal["never"])] = 1
    """Keep the members of every so many cycles, besides the start and the last; `keep: last` is `never`."""

    def settled(self) -> Keep:
        return Keep(self.every)


def _in_full(value: Any) -> Any:
    if isinstance(value, dict | KeepConfig):
        return value
    if value not in ("all", "last"):
        raise ValueError("must be `all`, `last`, or the like of `{every: 10}` for every tenth cycle")
    return {"every": 1 if value == "all" else "never"}


KeepSetting = Annotated[KeepConfig, shorthand(_in_full, KeepConfig, Literal["all", "last"])]
"""The section, with its short forms."""
