"""What each stage needs of a cluster, as far as the size of the experiment tells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import Plan, Resources

_MOST_CORES, _VALUES_PER_CORE = 8, 2**23
# Values in the whole ensemble, beyond which even the light stages are too much for a login node.
_MOST_LOCAL_VALUES = 2.5e8
# Several times what benchmarks/sizing.py measures, which has one plain variable and a local disk.
_BASE_MB, _MB_PER_CORE = 1500, 500
_MODEL_BYTES_PER_VALUE, _ANALYSIS_BYTES_PER_VALUE = 100, 20
_VALUES_PER_MINUTE = 1e8
# Nothing tells what a user's model needs.
_MODEL_MINUTES, _PROGRAM_MB_PER_CORE = 240, 2000


@dataclass(frozen=True)
class Request:
    """`cores` are threads of our own; the model's are in its settings. None is left to the profile."""

    local: bool = False
    cores: int = 1
    minutes: int | None = None
    memory_mb: int | None = None
    partition: str | None = None
    account: str | None = None
    options: str | None = None


def model_resources(plan: Plan) -> Resources:
    return (plan.model and plan.model.resources) or Resources()


def _values(variables: Sequence[Variable]) -> int:
    return sum(variable.grid.size for variable in variables)


def placements(plan: Plan, variables: Sequence[Variable]) -> dict[str, Request]:
    """By stage, whether it stays off the queue, and its cores. `forecast` is any run of the model."""
    values = _values(variables) * plan.members
    heavy = Request(cores=min(math.ceil(values / _VALUES_PER_CORE), _MOST_CORES))
    return (
        {"forecast": Request()}
        | {"cycles": heavy}
        # With a dask cluster, these jobs only wait for its workers.
        | dict.fromkeys(("weights", "update", "reanalysis"), Request(local=True) if plan.dask else heavy)
        | dict.fromkeys(("inflation", "diagnostics", "report"), Request(local=values <= _MOST_LOCAL_VALUES))
    )


def default_memory(stage: str, cores: int, plan: Plan, variables: Sequence[Variable]) -> int:
    """In MB, on each node."""
    runs_model, model = stage in ("forecast", "cycles"), model_resources(plan)
    per_value = _MODEL_BYTES_PER_VALUE if runs_model else _ANALYSIS_BYTES_PER_VALUE
    memory = _BASE_MB + _MB_PER_CORE * cores + per_value * _values(variables) // 10**6
    if runs_model and plan.model and plan.model.command:
        memory += _PROGRAM_MB_PER_CORE * model.threads * math.ceil(model.tasks / (model.nodes or 1))
    return memory


def default_minutes(stage: str, plan: Plan, variables: Sequence[Variable]) -> int:
    """Time for our own passes over the members, and a guess for the model."""
    members, passes = plan.members, plan.cycles_per_job
    if stage == "forecast":
        members, passes = plan.members_per_job, 1
    elif stage == "report":
        members, passes = 2, plan.clock.cycles
    elif stage == "reanalysis" and plan.smoother:
        passes = plan.clock.cycles if plan.smoother.lag is None else passes * max(plan.smoother.lag, 1)
    base = _MODEL_MINUTES if stage in ("forecast", "cycles") else 60
    return base + round(passes * members * _values(variables) / _VALUES_PER_MINUTE)
