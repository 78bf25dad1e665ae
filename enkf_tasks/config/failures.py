"""The keys of `failures`."""

from enkf_tasks.config.section import Section
from enkf_tasks.settings import Failures


class FailuresConfig(Section):
    def settled(self) -> Failures:
        return Failures()


FailuresSetting = FailuresConfig
"""The section, with any short forms."""
