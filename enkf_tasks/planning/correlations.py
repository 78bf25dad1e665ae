"""Planning a source's correlated errors: their scales or their file, and whether an analysis can use them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.places import Places
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.error_covariance import ERROR_ROW, MAX_CORRELATED, ErrorCovariance
from enkf_tasks.observations.error_files import ErrorFile
from enkf_tasks.observations.sources import Records
from enkf_tasks.observations.window import Window, concatenate, named_columns
from enkf_tasks.plan import Correlation, Plan
from enkf_tasks.planning.inputs import one_file
from enkf_tasks.planning.scales import horizontal_length, time_within_cycle, vertical_length

# This stands in for `error` while a table is read, and so comes back converted to the state's units. No real
# error is so small.
_FROM_FILE = 2.0**-400


def from_distances(key: str, source: SourceConfig, measured: Variable, plan: Plan) -> Correlation:
    """Convert the config's correlation scales to the units of the grid and the clock."""
    config, key = source.correlation, f"{key}.correlation"
    assert config
    length = vertical = time = None
    if config.length is not None:
        length = horizontal_length(config.length, f"{key}.length", [measured])
    if config.vertical_length is not None:
        vertical = vertical_length(config.vertical_length, f"{key}.vertical_length", [measured])
    if config.time is not None:
        time = time_within_cycle(config.time, f"{key}.time", plan)
    return Correlation("distance", length, vertical, time)


def from_file(
    key: str, source: SourceConfig, files: Mapping[str, list[Path]], read: Callable[[SourceConfig], Records]
) -> tuple[Records, Correlation, np.ndarray, np.ndarray]:
    """Read a source together with its file of correlations, covariances or perturbations.

    Returns the records with their errors, the correlation's settings, the file's values, and each record's
    row of those values.
    """
    config = source.correlation
    assert config
    path = one_file(files, named := f"{key}.correlation.{config.kind}")
    file = (ErrorFile.of_matrix if config.matrix else ErrorFile.of_perturbations)(path, named)
    if file.std is None and not source.files and not source.error:
        raise EnkfError(f"{key}: synthetic observations need an `error`, which correlations do not give.")
    stated = np.nan if source.relative_error else source.least_error
    if file.std is not None and source.error and not np.allclose(file.std, stated, rtol=1e-3, atol=0):
        raise EnkfError(f"{key}.error differs from the errors that {path} gives. Remove it.")
    records = read(source if file.std is None else source.model_copy(update={"error": _FROM_FILE}))
    rows, by_station = file.rows_of(records)
    if file.std is not None:
        own = records.error > _FROM_FILE**0.5
        if not np.allclose(records.error[own], file.std[rows[own]], rtol=1e-3, atol=0):
            raise EnkfError(
                f"{key}: its table has errors that differ from those of {path}. Give correlations there,"
                " or ignore the table's with `columns: {error: null}`."
            )
        records = replace(
            records, error=np.where(own, records.error, records.error / _FROM_FILE * file.std[rows])
        )
    return (
        records,
        Correlation(config.kind, truncation=config.truncation, by_station=by_station),
        file.values,
        rows,
    )


def with_error_rows(window: Window, rows: np.ndarray) -> Window:
    """Add each observation's row in its source's error file to a window's coordinates."""
    columns = window.coordinate_columns
    return replace(window, coordinates=named_columns(columns | {ERROR_ROW: rows}, len(window)))


def check_groups(
    config: Config,
    plan: Plan,
    variables: Sequence[Variable],
    places: Places,
    windows: Sequence[Window],
) -> None:
    """Refuse a correlation that joins no two observations, or more than can be decomposed."""
    for source in (each for each in plan.sources if each.correlation):
        key, given = f"observations.{source.name}.correlation", config.observations[source.name]
        own = [window.take(window.usable & (window.source == source.name)) for window in windows[1:]]
        largest, large = 0, []
        for window in [concatenate(own)] if plan.ensemble_smoother else own:
            for rows in ErrorCovariance(window, [source], variables, {}).groups():
                largest = max(largest, len(rows))
                if len(rows) > MAX_CORRELATED:
                    large.append(window.take(rows))
        if not largest and any(map(len, own)):
            raise EnkfError(
                f"{key} would have no effect: no cycle has two observations that it joins. Errors at"
                " different times or levels are independent, unless it has a `time` or a `vertical_length`."
            )
        in_one_matrix = (
            places.needed[-1] or not places.lattice or config.analysis.tapers_covariance or given.synthetic
        )
        if not large or (given.correlation and given.correlation.perturbations):
            continue
        if in_one_matrix:
            raise EnkfError(
                f"{key} joins {largest:,} observations, and a matrix of more than {MAX_CORRELATED:,} is not"
                " inverted. Use `thin`, `perturbations`, or a local analysis in which all variables have a"
                " position."
            )
        if given.use == "assimilate":
            _check_each_place(key, large, plan, variables, places)


def _check_each_place(
    key: str, groups: Sequence[Window], plan: Plan, variables: Sequence[Variable], places: Places
) -> None:
    """Refuse groups of correlated errors of which a local analysis would have to decompose too many."""
    from enkf_tasks.analysis.localisation import LocalObservations

    assert plan.analysis.localisation
    for group in groups:
        observations = LocalObservations(group, variables, plan.sources, places, plan.analysis.localisation)
        if count := observations.crowded_place(MAX_CORRELATED):
            raise EnkfError(
                f"{key} joins {count:,} observations within one radius, and the limit is {MAX_CORRELATED:,}."
                " Use `thin`, or lower the localisation radius."
            )
