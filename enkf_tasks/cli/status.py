"""`enkf status`: a run as its folder shows it. Nothing here locks or writes."""

import os
import re
import time
from dataclasses import dataclass
from datetime import timedelta
from textwrap import indent
from typing import Any

import numpy as np
import psutil

from enkf_tasks.cli.terminal import console, print_scores
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.driver.segments import pending_reanalyses
from enkf_tasks.plan import Plan
from enkf_tasks.planning import scales
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.summary import accepted_changes, lost_members, scores
from enkf_tasks.report.wording import accepted_line, lost_line
from enkf_tasks.store.audit import lost_marker
from enkf_tasks.store.dropped import still_stored
from enkf_tasks.store.folder import RunFolder, parse_batch
from enkf_tasks.store.lock import DRIVER_LOCK
from enkf_tasks.store.progress import FINISHED, REANALYSED, names_in

_SCORED_CYCLES, _TIMED_CYCLES = 10, 2000


@dataclass(frozen=True)
class Driver:
    """The last `enkf run`. Whether it is `live` is None if that cannot be seen from here."""

    who: str = ""
    began: float = 0.0
    live: bool | None = False


def find_driver(folder: RunFolder) -> Driver:
    """By the process that the lock names. Trying the lock itself could turn away a run that is starting."""
    lock = folder.path / DRIVER_LOCK
    if not lock.exists():
        return Driver()
    began, owner = lock.stat().st_mtime, re.search(r"process (\d+) on (\S+)", lock.read_text())
    if not owner:
        return Driver(began=began)
    if owner[2] != os.uname().nodename:
        return Driver(owner[0], began, None)
    try:
        # The number may have passed to another process, and a copied folder names that of the original.
        live = any(each.path == str(lock) for each in psutil.Process(int(owner[1])).open_files())
    except psutil.AccessDenied:
        return Driver(owner[0], began, None)
    except psutil.Error:
        live = False
    return Driver(owner[0], began, live)


def _span(seconds: float) -> str:
    return str(timedelta(seconds=round(max(seconds, 0))))


def _written(folder: RunFolder, cycles: range, name: str) -> np.ndarray:
    paths = (folder.inside(cycle, name) for cycle in cycles[-_TIMED_CYCLES:] if folder.has(cycle, name))
    return np.sort([os.stat(path).st_mtime for path in paths])


def pace(times: np.ndarray, began: float) -> float | None:
    """Seconds from one of the times to the next: since the last start, or else the usual gap before it."""
    if len(since := times[times >= began]):
        # Jobs of many cycles end them in bursts, so the time before the first counts too.
        first = [began] if len(since) < len(times) or len(since) == 1 else []
        return float(np.diff([*first, *since]).mean())
    return float(np.median(np.diff(times))) if len(times) > 1 else None


def _time_left(
    folder: RunFolder, plan: Plan, finished: int, pending: list[int], driver: Driver
) -> str | None:
    name, left = (
        (FINISHED, plan.clock.cycles - finished)
        if finished < plan.clock.cycles
        else (REANALYSED, len(pending))
    )
    last = finished if name == FINISHED else pending[-1]
    times = _written(folder, range(max(last + 1, 0)), name)
    if name == REANALYSED and not len(times):
        # With `lag: all` they are made from the last backwards.
        times = _written(folder, range(last + _TIMED_CYCLES), name)
    if not (each := pace(times, driver.began)):
        return None
    line = (
        f"Time left: about {_span(each * left)}, at {each:.3g} s a"
        f" {'cycle' if name == FINISHED else 'reanalysis'}"
    )
    if name == FINISHED and plan.smoother and plan.smoother.lag is None:
        line += ", and then the reanalysis"
    return f"{line}. The last was finished {_span(time.time() - times[-1])} ago."


def _progress(folder: RunFolder, plan: Plan, finished: int, pending: list[int]) -> list[str]:
    clock, done = plan.clock, max(finished, 0)
    lines = [
        f"Cycles: {done} of {clock.cycles} finished" + f", up to {clock.label(clock.end(done))}" * bool(done)
    ]
    if finished < clock.cycles:
        cycle = folder.cycle(finished + 1)
        names = names_in((cycle.forecast if finished >= 0 else cycle.analysis).path)
        batches = filter(None, (re.fullmatch(r"member_([\d-]+)\.nc", name) for name in names))
        if made := sum(len(parse_batch(batch[1])) for batch in batches):
            what = f"the forecast of cycle {finished + 1}" if finished >= 0 else "the initial ensemble"
            lines[0] += f"; {what} has {made} of {plan.members} members"
    if plan.smoother:
        lines.append(f"Reanalyses: {clock.cycles - len(set(pending) - {0})} of {clock.cycles} finished")
    if (whole := len(still_stored(folder, range(1, done + 1), "forecast"))) < done:
        lines.append(f"Members: kept for {whole} of these cycles")
    return [f"{line}." for line in lines]


def latest_scores(folder: RunFolder, cycles: range) -> dict[str, Any]:
    return scores(Evidence.read(folder, cycles))


def _headline(folder: RunFolder, driver: Driver, complete: bool) -> str:
    if driver.live:
        return f"Running for {_span(time.time() - driver.began)} ({driver.who})."
    if complete:
        return f"Finished. The report is {folder.report}"
    if folder.failure.exists():
        return "Stopped by a failure. `enkf run` goes on from here."
    if driver.live is None:
        return (
            f"Started {_span(time.time() - driver.began)} ago by {driver.who}. Whether that still runs shows"
            " only there."
        )
    return "Not running, and not finished. `enkf run` goes on from here."


def print_status(file: ConfigFile) -> None:
    folder, cycles = RunFolder(file.output), file.config.cycles
    driver, wanted = find_driver(folder), scales.clock_of(cycles).cycles if cycles else None
    console.print(f"Results: {folder.path}")
    if not folder.record.exists() or "plan" not in folder.read_record():
        command = "enkf run" if cycles else "enkf analyse"
        console.print(
            f"Reading the inputs ({driver.who})." if driver.live else f"Not started. `{command}` starts it."
        )
        if wanted:
            console.print(f"Cycles: 0 of {wanted} finished.")
        return
    plan = folder.read_plan()
    if not plan.model:
        done = f"Finished. The analysis is in {folder.single_analysis}"
        console.print(done if folder.summary.exists() else "The analysis is not finished.")
        return
    finished, pending = folder.finished(), pending_reanalyses(folder, plan)
    work_left = finished < plan.clock.cycles or bool(pending)
    console.print(_headline(folder, driver, not work_left and folder.summary.exists()))
    for line in _progress(folder, plan, finished, pending):
        console.print(line)
    if damage := lost_marker(folder, finished):
        console.print(f"Warning: {damage}")
    if wanted and wanted != plan.clock.cycles:
        console.print(
            f"The config asks for {wanted} cycles, and the run was last started with {plan.clock.cycles}."
        )
    if work_left:
        console.print(_time_left(folder, plan, finished, pending, driver) or "Time left: not known yet.")
    for each in accepted_changes(folder, plan.clock):
        console.print(accepted_line(each))
    if lost := lost_members(folder, plan, finished):
        console.print(f"{lost_line(lost)}\n{indent(lost[-1]['why'], '  ')}")
    if folder.failure.exists():
        console.print(f"Failure:\n{indent(folder.failure.read_text(encoding='utf-8').rstrip(), '  ')}")
    elif giving_up := (forecast := folder.cycle(finished + 1).forecast).failed():
        for member in giving_up:
            console.print(f"Given up in the cycle under way:\n{indent(forecast.why_lost(member), '  ')}")
    elif not lost:
        console.print("Failures: none.")
    if latest := range(1, finished + 1)[-_SCORED_CYCLES:]:
        found = latest_scores(folder, latest)
        if any(each["rmse"] for group in found.values() for each in group.values()):
            console.print(
                f"Scores of cycles {latest[0]} to {latest[-1]}:" if latest[1:] else "Scores of cycle 1:"
            )
            print_scores(found)
