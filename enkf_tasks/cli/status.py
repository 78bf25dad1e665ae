"""`enkf status`: how far a run has come, as its results folder shows. Nothing here locks or writes."""

import os
import re
import time
from contextlib import nullcontext, suppress
from datetime import timedelta
from pathlib import Path
from textwrap import indent
from typing import Any

import numpy as np

from enkf_tasks.cli.terminal import console, print_scores
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.driver.forecasts import forecast_failure
from enkf_tasks.driver.segments import pending_reanalyses
from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import Plan
from enkf_tasks.planning import scales
from enkf_tasks.report.calibration import calibration_summary
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.summary import accepted_changes, lost_members, scores
from enkf_tasks.report.wording import accepted_line, lost_line
from enkf_tasks.store.audit import quick_audit
from enkf_tasks.store.folder import RunFolder, parse_batch
from enkf_tasks.store.forecasts import issued_forecasts, pending_forecasts
from enkf_tasks.store.integrity import is_cut_short
from enkf_tasks.store.lock import LastRun, find_last_run, live_jobs, name_jobs
from enkf_tasks.store.passes import pending_passes
from enkf_tasks.store.progress import FINISHED, REANALYSED, names_in, still_stored
from enkf_tasks.store.slurm_jobs import unfinished_jobs

# The scores, and the estimate of the time left, are taken from so many of the latest cycles.
_SCORED_CYCLES, _TIMED_CYCLES = 10, 2000


def _duration(seconds: float) -> str:
    return str(timedelta(seconds=round(max(seconds, 0))))


def _write_times(folder: RunFolder, cycles: range, name: str) -> np.ndarray:
    """Return, in rising order, the times at which these cycles' files of this name were written."""
    paths = (folder.inside(cycle, name) for cycle in cycles[-_TIMED_CYCLES:] if folder.has(cycle, name))
    return np.sort([os.stat(path).st_mtime for path in paths])


def seconds_between(times: np.ndarray, began: float) -> float | None:
    """Return the typical gap between the times, or None if there are too few.

    It is the mean gap since the run last `began`. If no time is that late, it is the median of the earlier
    gaps, which passes over the pauses between runs.
    """
    if len(since := times[times >= began]):
        # A job of many cycles finishes them in bursts, so the wait for the first one counts too.
        first = [began] if len(since) < len(times) or len(since) == 1 else []
        return float(np.diff([*first, *since]).mean())
    return float(np.median(np.diff(times))) if len(times) > 1 else None


def _time_left(
    folder: RunFolder, plan: Plan, finished: int, pending: list[int], last_run: LastRun
) -> str | None:
    """Return the line on the time left for the cycles or, once those are finished, for the reanalyses."""
    if finished < plan.clock.cycles:
        name, unit, left, last = FINISHED, "cycle", plan.clock.cycles - finished, finished
    else:
        name, unit, left, last = REANALYSED, "reanalysis", len(pending), pending[-1]
    times = _write_times(folder, range(max(last + 1, 0)), name)
    if name == REANALYSED and not len(times):
        # With `lag: all` the reanalyses are made from the last cycle backwards.
        times = _write_times(folder, range(last + _TIMED_CYCLES), name)
    if not (each := seconds_between(times, last_run.began)):
        return None
    line = f"Time left: about {_duration(each * left)}, at {each:.3g} s a {unit}"
    if name == FINISHED and plan.smoother and plan.smoother.lag is None:
        line += ", and then the reanalysis"
    return f"{line}. The last was finished {_duration(time.time() - times[-1])} ago."


def _progress(folder: RunFolder, plan: Plan, finished: int, pending: list[int]) -> list[str]:
    clock, done = plan.clock, max(finished, 0)
    lines = [f"Cycles: {done} of {clock.cycles} finished"]
    if done:
        lines[0] += f", up to {clock.label(clock.end(done))}"
    if finished < clock.cycles:
        cycle = folder.cycle(finished + 1)
        names = names_in((cycle.forecast if finished >= 0 else cycle.analysis).path)
        batches = filter(None, (re.fullmatch(r"member_([\d-]+)\.nc", name) for name in names))
        if made := sum(len(parse_batch(batch[1])) for batch in batches):
            what = f"the forecast of cycle {finished + 1}" if finished >= 0 else "the initial ensemble"
            lines[0] += f"; {what} has {made} of {plan.members} members"
    if plan.passes:
        lines.append(f"Passes: {plan.passes - len(pending_passes(folder, plan))} of {plan.passes} finished")
    elif plan.smoother:
        lines.append(f"Reanalyses: {clock.cycles - len(set(pending) - {0})} of {clock.cycles} finished")
    issued, due = len(issued_forecasts(folder)), len(pending_forecasts(folder, plan))
    if issued or due:
        lines.append(f"Extended forecasts: {issued} issued, {due} to come")
    if (whole := len(still_stored(folder, range(1, done + 1), "forecast"))) < done:
        lines.append(f"Members: kept for {whole} of these cycles")
    return [f"{line}." for line in lines]


def latest_scores(folder: RunFolder, cycles: range) -> dict[str, Any]:
    evidence = Evidence.read(folder, cycles)
    calibration = {"calibration": calibration_summary(evidence)} if evidence.plan.ensemble_smoother else {}
    return scores(evidence) | calibration


def _are_whole(*paths: Path) -> bool:
    return all(path.exists() and not is_cut_short(path) for path in paths)


def _print_damage(folder: RunFolder, finished: int) -> bool:
    """Print a warning for each damaged file, and tell whether there is any."""
    messages, first = quick_audit(folder, finished)
    for message in messages:
        console.print(f"Warning: {message}")
    if first > 0:
        console.print(
            f"Only the files of cycles {first} to {finished} were checked for damage. `enkf run` checks all."
        )
    return bool(messages)


def _headline(folder: RunFolder, last_run: LastRun, complete: bool) -> str:
    if last_run.live:
        return f"Running for {_duration(time.time() - last_run.began)} ({last_run.who})."
    if pids := live_jobs(folder.path):
        if last_run.live is None:
            return f"Started by {last_run.who}. Jobs of it are running on this machine."
        return f"The run has stopped, but its jobs are still running. `enkf run` waits for {name_jobs(pids)}."
    try:
        queued = {} if complete else unfinished_jobs(folder.path)
    except EnkfError as error:
        return f"Not finished. Whether its Slurm jobs still run is not known. {error}"
    if queued:
        jobs = ", ".join(f"{number} ({state.lower()})" for number, state in queued.items())
        if last_run.live is None:
            return f"Started by {last_run.who}. Slurm has these jobs of it: {jobs}."
        return f"The run has stopped, but Slurm still has these jobs of it: {jobs}."
    if complete:
        return f"Finished. The report is {folder.report}"
    if folder.failure.exists():
        return "Stopped by a failure. `enkf run` goes on from here."
    if last_run.live is None:
        return (
            f"Started {_duration(time.time() - last_run.began)} ago by {last_run.who}. Whether that process"
            " still runs cannot be seen from here."
        )
    return "Not running, and not finished. `enkf run` goes on from here."


def status(file: ConfigFile) -> None:
    folder, cycles = RunFolder(file.output), file.config.cycles
    last_run, wanted = find_last_run(folder.path), scales.clock_of(cycles).cycles if cycles else None
    console.print(f"Results: {folder.path}")
    if not folder.record.exists() or "plan" not in folder.read_record():
        command = "enkf run" if cycles else "enkf analyse"
        console.print(
            f"Reading the inputs ({last_run.who})."
            if last_run.live
            else f"Not started. `{command}` starts it."
        )
        if wanted:
            console.print(f"Cycles: 0 of {wanted} finished.")
        return
    plan = folder.read_plan()
    if not plan.model:
        done = f"Finished. The analysis is in {folder.single_analysis}"
        console.print(done if _are_whole(folder.summary) else "The analysis is not finished.")
        return
    finished, pending = folder.finished(), pending_reanalyses(folder, plan)
    work_left = finished < plan.clock.cycles or bool(pending)
    complete = not work_left and _are_whole(folder.estimates, folder.summary, folder.report)
    console.print(_headline(folder, last_run, complete))
    for line in _progress(folder, plan, finished, pending):
        console.print(line)
    any_damage = _print_damage(folder, finished)
    if wanted and wanted != plan.clock.cycles:
        console.print(
            f"The config asks for {wanted} cycles, and the run was last started with {plan.clock.cycles}."
        )
    if work_left:
        console.print(_time_left(folder, plan, finished, pending, last_run) or "Time left: not known yet.")
    for each in accepted_changes(folder, plan.clock):
        console.print(accepted_line(each))
    if lost := lost_members(folder, plan, finished):
        console.print(f"{lost_line(lost)}\n{indent(lost[-1]['why'], '  ')}")
    if failure := forecast_failure(folder):
        console.print(f"Failure:\n{indent(str(failure), '  ')}")
    if folder.failure.exists():
        console.print(f"Failure:\n{indent(folder.failure.read_text(encoding='utf-8').rstrip(), '  ')}")
    elif given_up := (forecast := folder.cycle(finished + 1).forecast).failed():
        for member in given_up:
            console.print(f"Given up in the cycle under way:\n{indent(forecast.why_lost(member), '  ')}")
    elif not (lost or failure):
        console.print("Failures: none.")
    # The scores may need the very files that are damaged.
    if latest := range(1, finished + 1)[-_SCORED_CYCLES:]:
        found = {}
        with suppress(EnkfError) if any_damage else nullcontext():
            found = latest_scores(folder, latest)
        if any(each["rmse"] for group in found.values() for each in group.values()):
            console.print(
                f"Scores of cycles {latest[0]} to {latest[-1]}:" if latest[1:] else "Scores of cycle 1:"
            )
            print_scores(found)
