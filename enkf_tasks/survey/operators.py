"""How members predict each source."""

import numpy as np

from enkf_tasks import settings
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.schema import Config
from enkf_tasks.config.sources import SourceConfig
from enkf_tasks.errors import EnkfError, suggest
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations import locate
from enkf_tasks.observations.records import Records
from enkf_tasks.observations.window import Compare, Status, Window
from enkf_tasks.storage.inspection import Coverage


def file_patterns(config: Config) -> dict[str, list[str]]:
    """The files that operators name, by key."""
    return {}


def _observed(key: str, source: SourceConfig, variables: list[Variable]) -> Variable:
    named = {variable.name: variable for variable in variables}
    if source.variable not in named:
        raise EnkfError(
            f"{key}.variable: '{source.variable}' is not in `state`. {suggest(source.variable, named)}"
        )
    return named[source.variable]


def measured(
    key: str, source: SourceConfig, variables: list[Variable], coverage: Coverage
) -> tuple[Variable, np.ndarray]:
    """What the source's tables are read as, which names their coordinates and units; and its wet cells."""
    variable = _observed(key, source, variables)
    return variable, coverage.wet[variable.name]


def place(
    name: str,
    source: SourceConfig,
    records: Records,
    variables: list[Variable],
    coverage: Coverage,
    use: Status,
) -> Window:
    variable, wet = measured(f"observations.{name}", source, variables, coverage)
    return locate.locate(name, records, variable, wet, use, Compare[source.compare.upper()])


def survey_sources(file: ConfigFile, variables: list[Variable]) -> tuple[settings.Source, ...]:
    return tuple(
        settings.Source(name, each.variable, each.use) for name, each in file.config.observations.items()
    )
