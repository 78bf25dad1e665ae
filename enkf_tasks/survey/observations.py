"""Reading every source, and sorting its observations into windows."""

from pathlib import Path

from enkf_tasks import settings
from enkf_tasks.config.schema import Config
from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations import sorting, sources, synthetic
from enkf_tasks.observations.window import Status, Window, concatenate
from enkf_tasks.storage.inspection import Coverage
from enkf_tasks.survey import operators


def survey_windows(
    config: Config,
    files: dict[str, list[Path]],
    plan: settings.Plan,
    variables: list[Variable],
    coverage: Coverage,
) -> list[Window]:
    parts = []
    for name, source in sorted(config.observations.items()):
        key = f"observations.{name}"
        measured, wet = operators.measured(key, source, variables, coverage)
        if source.synthetic and source.error:
            records = synthetic.lay_out_source(
                key, source.synthetic, source.error, measured, wet, plan.clock, plan.seed
            )
        else:
            records = sources.read_source(
                key, source, files[f"{key}.files"], measured, plan.clock, bool(plan.model)
            )
        use = Status.VERIFIED if source.use == "verify" else Status.ASSIMILATED
        parts.append(operators.place(name, source, records, variables, coverage, use))
    everything = concatenate(parts)
    windows = sorting.sort_into_windows(everything, plan.clock)
    if parts:
        sorting.require_usable(everything, windows, variables, plan.clock)
    return windows
