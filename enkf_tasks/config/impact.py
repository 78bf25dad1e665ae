"""The keys of `impact`."""

from typing import Annotated, Any

from pydantic import Field

from enkf_tasks.config.section import Section, Words, shorthand


class ImpactConfig(Section):
    against: Annotated[Words, Field(min_length=1)] = []
    """The sources whose observations measure the forecast's error. By default all do, withheld or not."""


def _expand(value: Any) -> Any:
    if isinstance(value, bool):
        return {} if value else None
    return value


ImpactSetting = Annotated[ImpactConfig | None, shorthand(_expand, ImpactConfig, bool)]
