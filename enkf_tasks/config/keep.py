"""The keys of `keep`."""

from enkf_tasks.config.section import Section
from enkf_tasks.settings import Keep


class KeepConfig(Section):
    def settled(self) -> Keep:
        return Keep()


KeepSetting = KeepConfig
"""The section, with any short forms."""
