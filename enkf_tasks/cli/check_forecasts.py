"""What `enkf check` says of the extended forecasts: which will be issued, and the disk that they need."""

import numpy as np

from enkf_tasks.analysis.distribution import Wanted, of_forecasts
from enkf_tasks.plan import Plan
from enkf_tasks.planning.experiment import Experiment
from enkf_tasks.report.wording import listed

# A file takes about so many bytes besides its values, and a NetCDF file so many more for each variable.
_FILE_BYTES, _VARIABLE_BYTES = 2_500, 500
# What a forecast's scores keep of each observation.
_SCORE_BYTES = 44


def _leads_by_cycle(plan: Plan) -> dict[int, int]:
    """Return the length of each forecast that `enkf run` issues, by the cycle that it starts from."""
    if not (schedule := plan.extended_forecast):
        return {}
    return {cycle: n for cycle in schedule.scheduled(plan.clock.cycles) if (n := schedule.leads_from(cycle))}


def forecast_lines(plan: Plan) -> list[str]:
    if not (schedule := plan.extended_forecast):
        return []
    clock, issued = plan.clock, _leads_by_cycle(plan)
    length = f"{schedule.leads:,} cycle{'s' if schedule.leads > 1 else ''}"
    if not schedule.every:
        return [f"Extended forecasts: of {length}, only when `enkf forecast` issues one"]
    if not issued:
        return ["Extended forecasts: none"]
    first, last = min(issued), max(issued)
    start, end, reach = (clock.label(clock.end(cycle)) for cycle in (first, last, last + issued[last]))
    most = "up to " if min(issued.values()) < schedule.leads else ""
    span = f"from {end} to {reach}"
    if first < last:
        span = f"the first from {start}, and the last {span}"
    lines = [f"Extended forecasts: {len(issued):,} of {most}{length}, {span}"]
    if measured := [f"'{each.name}'" for each in plan.forcing if not each.forecast]:
        lines.append(f"  They get the cycles' own {listed(measured)}, and are hindcasts if that was measured")
    return lines


def statistics_bytes(wanted: Wanted) -> int:
    """Return the bytes of these statistics at one time."""
    return sum(len(own) * v.grid.size * np.dtype(v.dtype).itemsize for v, own in wanted)


def forecast_bytes(experiment: Experiment, under_way: int) -> int:
    """Estimate the bytes of all forecasts at the end of the run, or while so many are `under_way`."""
    plan, variables = experiment.plan, experiment.variables
    if not (issued := _leads_by_cycle(plan)):
        return 0
    cycles, N, batches = plan.clock.cycles, plan.members, len(plan.member_batches())
    wanted = of_forecasts(plan.product, variables)
    statistics, count = statistics_bytes(wanted), sum(len(own) for _, own in wanted)
    state = sum(v.grid.size * np.dtype(v.dtype).itemsize for v in variables)
    observed = {name for source in plan.sources for name in (source.variable, *source.reads)}
    times = len(plan.clock.steps(1, plan.model.step if plan.model else None))
    steps = 8 * times * sum(v.grid.size for v in variables if v.name in observed) if times > 2 else 0
    rows, latest = np.cumsum([len(window) for window in experiment.windows]).tolist(), max(issued)
    total = 0
    for cycle, leads in issued.items():
        compared = rows[min(cycle + leads, cycles)] - rows[cycle]
        # The statistics are stored twice: with their forecast, and in forecasts.nc.
        total += (2 * leads + 1) * statistics + _SCORE_BYTES * compared
        total += 3 * _FILE_BYTES + count * _VARIABLE_BYTES
        waiting = max(cycle + leads - cycles, 0)
        if waiting or cycle == latest or plan.keep.holds(cycle) or (under_way := under_way - 1) >= 0:
            # A member predicts each observation twice, and has two extremes for each lead and variable.
            total += N * ((leads + 1) * state + waiting * steps + 16 * (compared + leads * len(wanted)))
            total += batches * (2 * _FILE_BYTES + len(variables) * _VARIABLE_BYTES)
    return total
