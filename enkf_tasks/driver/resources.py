"""The cores, memory and time that each stage's jobs ask a cluster for, unless the config says otherwise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from enkf_tasks.grids.variable import Variable
from enkf_tasks.models import adapter_for
from enkf_tasks.plan import Plan, Resources

RUN_THE_MODEL = ("forecast", "cycles", "extended_forecast")
# A stage that can use threads gets a core for every so many values in the ensemble, up to a limit.
_MOST_CORES, _VALUES_PER_CORE = 8, 2**23
# With more values than this in the ensemble, even the light stages are too much for a login node.
_MOST_LOCAL_VALUES = 2.5e8
# These allow several times what benchmarks/sizing.py measures with one variable and a local disk.
_BASE_MB, _MB_PER_CORE = 1500, 500
_MODEL_BYTES_PER_VALUE, _ANALYSIS_BYTES_PER_VALUE = 100, 20
_VALUES_PER_MINUTE = 1e8
# These are guesses, since the size of the state does not tell what a user's model needs.
_MODEL_MINUTES, _PROGRAM_MB_PER_CORE = 240, 2000


@dataclass(frozen=True)
class JobResources:
    """What one stage's jobs ask for. A value of None is left to the Snakemake profile.

    A `local` job runs beside `enkf run`, and not through the queue. `cores` are for the threads of enkf-tasks
    itself; the model's cores are in `model.resources`. `memory_mb` is in Slurm's megabytes, which are MiB.
    """

    local: bool = False
    cores: int = 1
    minutes: int | None = None
    memory_mb: int | None = None
    partition: str | None = None
    account: str | None = None
    options: str | None = None


def model_resources(plan: Plan) -> Resources:
    return (plan.model and plan.model.resources) or Resources()


def _values_per_member(variables: Sequence[Variable]) -> int:
    return sum(variable.grid.size for variable in variables)


def default_resources(plan: Plan, variables: Sequence[Variable]) -> dict[str, JobResources]:
    """Return for each stage its cores, and whether it runs locally. `forecast` stands for any model run."""
    values = _values_per_member(variables) * plan.members
    threaded = JobResources(cores=min(math.ceil(values / _VALUES_PER_CORE), _MOST_CORES))
    # With a dask cluster, the jobs of the analysis only wait for its workers.
    analysis = JobResources(local=True) if plan.dask else threaded
    light = JobResources(local=values <= _MOST_LOCAL_VALUES)
    return {
        "forecast": JobResources(),
        "extended_forecast": JobResources(),
        "cycles": threaded,
        "weights": analysis,
        "update": analysis,
        "reanalysis": analysis,
        "inflation": light,
        "diagnostics": light,
        "report": light,
    }


def default_memory(stage: str, cores: int, plan: Plan, variables: Sequence[Variable]) -> int:
    """Return the MiB that a job asks for on each of its nodes."""
    runs_model, model = stage in RUN_THE_MODEL, model_resources(plan)
    per_value = _MODEL_BYTES_PER_VALUE if runs_model else _ANALYSIS_BYTES_PER_VALUE
    memory = _BASE_MB + _MB_PER_CORE * cores + per_value * _values_per_member(variables) // 10**6
    if runs_model and plan.model and adapter_for(plan.model, plan.clock).uses_cores:
        memory += _PROGRAM_MB_PER_CORE * model.threads * math.ceil(model.tasks / (model.nodes or 1))
    return memory


def default_minutes(stage: str, plan: Plan, variables: Sequence[Variable]) -> int:
    """Return a job's time limit: enough to read and write its members, and a guess for the model."""
    members, passes = plan.members, plan.cycles_per_job
    if stage == "forecast":
        # In a pass of a calibration, such a job goes through all cycles.
        members, passes = plan.members_per_job, plan.clock.cycles if plan.passes else 1
    elif stage == "report":
        members, passes = 2, plan.clock.cycles
    elif stage == "reanalysis" and plan.smoother:
        passes = plan.clock.cycles if plan.smoother.lag is None else passes * max(plan.smoother.lag, 1)
    base = _MODEL_MINUTES if stage in RUN_THE_MODEL else 60
    if stage == "extended_forecast" and plan.extended_forecast:
        members = plan.members_per_job if plan.cycles_per_job == 1 else members
        base, passes = (each * plan.extended_forecast.leads for each in (base, passes))
    return base + round(passes * members * _values_per_member(variables) / _VALUES_PER_MINUTE)
