"""The keys of a source that say how members predict its observations."""

from enkf_tasks.config.section import Section


class OperatorConfig(Section):
    variable: str
    """The state variable that is observed."""
