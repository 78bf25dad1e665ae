"""forecasts.nc: the statistics of all extended forecasts, by issue time and lead, as CF 1.8 asks."""

from collections.abc import Sequence
from dataclasses import replace

import netCDF4
import numpy as np

from enkf_tasks.analysis.distribution import of_forecasts
from enkf_tasks.analysis.skill import lead_times
from enkf_tasks.clock import Clock
from enkf_tasks.grids.grid import OTHER, Axis
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel.chunks import cell_blocks
from enkf_tasks.plan import Plan
from enkf_tasks.report.conventions import axis_order, conventional, define_axes, global_attributes, time_axis
from enkf_tasks.report.statistics_files import define_statistic, gather_statistics, times_at_once
from enkf_tasks.report.wording import hindcast_line, lead_unit
from enkf_tasks.store.atomic import writing
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.forecasts import LEAD, ForecastFolder, along_leads, issued_forecasts

# Other programs take an axis that is called `time` for the time that is forecast.
_ISSUE, _VALID = "issue_time", "valid_time"


def _lead_axis(clock: Clock, leads: int) -> Axis:
    """Return the axis of leads: in days, hours or the like, in months, or in the model's own numbers."""
    values = np.arange(1, leads + 1) * float(clock.every.amount)
    attributes = {"standard_name": "forecast_period", "long_name": "lead time"}
    if not clock.calendar:
        values = lead_times(clock, np.arange(1, leads + 1))
        attributes = {"long_name": "lead time, in the model's own time", "units": "1"}
    elif clock.every.in_months:
        attributes = {"long_name": "lead time, in calendar months", "units": "1"}
    else:
        units, seconds = lead_unit(clock)
        values, attributes["units"] = values / seconds, units
    return Axis(LEAD, leads, OTHER, values, attributes=attributes)


def _define_times(dataset: netCDF4.Dataset, clock: Clock, cycles: Sequence[int], leads: int) -> None:
    issued = time_axis(clock, cycles)
    meaning = {"standard_name": "forecast_reference_time", "long_name": "time of the analysis it starts from"}
    axes = [replace(issued, name=_ISSUE, attributes=issued.attributes | meaning), _lead_axis(clock, leads)]
    define_axes(dataset, axes)
    # xarray finds a coordinate that is named here, and cdo warns of one that the variables name.
    dataset.setncattr("coordinates", _VALID)
    valid = dataset.createVariable(_VALID, "f8", (_ISSUE, LEAD))
    valid.setncatts({k: v for k, v in issued.attributes.items() if k != "axis"} | {"long_name": "valid time"})
    valid[:] = [[clock.end(cycle + lead) for lead in range(1, leads + 1)] for cycle in cycles]


def write_forecasts(folder: RunFolder, plan: Plan, variables: Sequence[Variable]) -> int:
    """Write the file, if any forecast is issued, and return how many of them lack a statistic."""
    if not (cycles := issued_forecasts(folder)):
        return 0
    forecasts = [ForecastFolder.of(folder, cycle) for cycle in cycles]
    issues = [forecast.read_issue() for forecast in forecasts]
    leads = {issue.leads for issue in issues}
    by_leads = {count: of_forecasts(plan.product, along_leads(tuple(variables), count)) for count in leads}
    wanted, lead = by_leads[max(leads)], _lead_axis(plan.clock, max(leads))
    attributes = global_attributes(folder, plan, "Ensemble forecasts by issue time and lead")
    if note := hindcast_line([name for issue in issues for name in issue.measured.tolist()]):
        attributes["enkf_forcing"] = note
    with writing(folder.forecast_product) as partial, netCDF4.Dataset(partial, "w") as dataset:
        dataset.setncatts(attributes)
        _define_times(dataset, plan.clock, cycles, max(leads))
        for variable, statistics in wanted:
            described = conventional(variable)
            described = replace(
                described, grid=replace(described.grid, axes=(lead, *described.grid.axes[1:]))
            )
            define_axes(dataset, described.grid.axes)
            block = cell_blocks(variable.grid, 1)[0]
            chunk = [times_at_once(wanted, len(cycles)), *(block[i].stop for i in axis_order(variable.grid))]
            chunk[1] = min(chunk[1], lead.size)
            for each in statistics:
                name = f"{variable.name}_{each.suffix}"
                define_statistic(dataset, described, each, name, "forecast", chunk)
        own = [(f, by_leads[issue.leads], issue.alive()) for f, issue in zip(forecasts, issues, strict=True)]
        return gather_statistics(dataset, wanted, own, by_lead=True)
