"""`enkf forecast`: issuing one extended forecast, from the latest analysis."""

from collections.abc import Sequence
from functools import partial

from enkf_tasks.cli.terminal import console, progress
from enkf_tasks.config.forecasts import NEVER
from enkf_tasks.config.load import ConfigFile, load_config
from enkf_tasks.driver.forecasts import forecast_failure
from enkf_tasks.driver.prepare import lock_and_prepare, refuse_other_kind
from enkf_tasks.driver.rules import work_left
from enkf_tasks.driver.runner import run_segments, snakemake_arguments
from enkf_tasks.driver.segments import Segment, forecasts_alone
from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import Plan
from enkf_tasks.report.wording import hindcast_line
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.forecasts import ForecastFolder, is_due, set_aside
from enkf_tasks.store.variables import read_variables


def _as_last_run(file: ConfigFile, assignments: Sequence[str], length: str | None) -> ConfigFile:
    """Return the config with the end that the run has, and with forecasts only as they are asked for."""
    refuse_other_kind(folder := RunFolder(file.output), cycling=True)
    if not folder.record.exists() or folder.finished() < 1:
        raise EnkfError(f"{folder.path} has no analysis to forecast from yet. Make one with `enkf run`.")
    if length is None and not file.config.extended_forecast:
        raise EnkfError("Say how far to forecast: give --length, or extended_forecast.length in the config.")
    length = length or str(file.config.extended_forecast and file.config.extended_forecast.length)
    overridden = [f"cycles.end={folder.read_record()['config']['cycles']['end']}", "extended_forecast=null"]
    overridden += [f"extended_forecast.length={length}", f"extended_forecast.every={NEVER}"]
    return load_config(file.path, [*assignments, *overridden])


def _only(cycle: int, folder: RunFolder, plan: Plan) -> Segment | None:
    """Choose a segment for a run whose cycles are unfinished, and must stay so."""
    return forecasts_alone(plan, folder.finished(), [cycle]) if is_due(folder, plan, cycle) else None


def _request(folder: RunFolder, plan: Plan, cycle: int, reissue: bool) -> None:
    """Ask for the forecast from a cycle, unless one that is as long has been issued."""
    assert plan.extended_forecast
    forecast, clock = ForecastFolder.of(folder, cycle), plan.clock
    leads, time = plan.extended_forecast.leads_from(cycle), clock.label(clock.end(cycle))
    if forecast.issued.exists() and not reissue and forecast.read_issue().leads >= max(leads, 1):
        console.print(f"The forecast from {time} was issued before. To replace it, add --reissue.")
        return
    if not leads:
        raise EnkfError(
            f"The forcing does not reach to {clock.label(clock.end(cycle + 1))}, one cycle beyond the latest"
            " analysis. Add later records to it, or forecasts as forcing.NAME.forecast. `enkf check` shows"
            " what each forcing has."
        )
    if leads < plan.extended_forecast.leads:
        console.print(
            f"Note: The forcing ends too soon for the whole length, so the forecast stops after {leads:,} of"
            f" {plan.extended_forecast.leads:,} cycles."
        )
    folder.discard_report()
    if forecast.issued.exists():
        console.print(f"The earlier forecast from {time} is kept in {set_aside(folder, [cycle])}.")
    forecast.path.mkdir(parents=True, exist_ok=True)


def forecast(
    file: ConfigFile,
    assignments: Sequence[str],
    length: str | None,
    reissue: bool,
    cores: int,
    profile: str | None,
) -> None:
    file = _as_last_run(file, assignments, length)
    folder, arguments = RunFolder(file.output), snakemake_arguments(file, profile, ())
    plan, lock = lock_and_prepare(file)
    try:
        cycle, clock = folder.finished(), plan.clock
        for note in folder.read_record()["notes"]:
            console.print(f"Note: {note}")
        _request(folder, plan, cycle, reissue)
        ended = cycle >= clock.cycles
        if not ended:
            console.print(f"Note: Only {cycle:,} of the run's {clock.cycles:,} cycles are finished.")
        with progress(folder, plan) as tick:
            run_segments(folder, plan, cores, arguments, tick, work_left if ended else partial(_only, cycle))
        if failure := forecast_failure(folder):
            raise failure
        if not ended:
            # An unfinished run has no report stage to write this.
            from enkf_tasks.report.forecast_file import write_forecasts

            write_forecasts(folder, plan, read_variables(folder.variables))
    finally:
        lock.release()
    issue = ForecastFolder.of(folder, cycle).read_issue()
    for note in filter(None, [hindcast_line(issue.measured.tolist()), *issue.why.tolist()]):
        console.print(f"Note: {note}")
    span = " to ".join(clock.label(clock.end(each)) for each in (cycle, cycle + issue.leads))
    console.print(f"The forecast from {span} is in {folder.forecast_product}")
