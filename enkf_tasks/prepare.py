"""Bringing a results folder into line with the config, before any job runs."""

import shutil
from dataclasses import asdict
from importlib.metadata import version
from platform import python_version

import enkf_tasks
from enkf_tasks.changes import Change, find_changes, fingerprint, signature
from enkf_tasks.clock import Clock
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.errors import EnkfError
from enkf_tasks.forcing.records import write_records
from enkf_tasks.settings import Plan
from enkf_tasks.stages.failures import try_again
from enkf_tasks.storage.atomic import read_json, write_json
from enkf_tasks.storage.folder import FORMAT, RunFolder
from enkf_tasks.storage.layout import write_places, write_variables
from enkf_tasks.storage.lock import DriverLock
from enkf_tasks.survey import Experiment, input_files, survey


def refuse_other_kind(folder: RunFolder, cycling: bool) -> None:
    folder.claim()
    plan = folder.read_record().get("plan") if folder.record.exists() else None
    if plan and bool(plan["model"]) != cycling:
        command = "enkf analyse" if cycling else "enkf run"
        raise EnkfError(f"output: {folder.path} holds the results of `{command}`. Choose another folder.")


def store_experiment(folder: RunFolder, file: ConfigFile, experiment: Experiment, kept: int) -> None:
    """Write all that jobs read. The windows of the cycles up to `kept` stay as they were assimilated."""
    if not folder.record.exists():
        write_json(folder.record, {"format": FORMAT})
    write_variables(folder.layout, experiment.variables)
    write_places(folder.places, experiment.places)
    write_places(folder.columns, experiment.columns)
    for cycle, window in enumerate(experiment.windows):
        if cycle == 0 or cycle > kept:
            window.write(folder.cycle(cycle).window)
    beyond = len(experiment.windows)
    while folder.cycle(beyond).window.exists():
        folder.cycle(beyond).window.unlink()
        beyond += 1
    versions = {"enkf-tasks": enkf_tasks.__version__, "python": python_version()}
    versions |= {name: version(name) for name in ("numpy", "scipy", "netCDF4", "dask", "snakemake")}
    record = {"format": FORMAT, "versions": versions, "config": file.config.model_dump(mode="json")}
    write_json(folder.record, record | {"notes": experiment.notes, "plan": asdict(experiment.plan)})


def _first_to_redo(redo_from: str, clock: Clock) -> int:
    """The first cycle that ends at or after the time; 0 is the initial ensemble."""
    if redo_from == "start":
        return 0
    try:
        time = clock.parse(redo_from)
    except ValueError as error:
        raise EnkfError(f"--redo-from: {error}. Give a time, or `start`.") from None
    return 0 if time <= clock.end(0) + clock.tolerance else clock.cycles_until(time - 2 * clock.tolerance) + 1


def _refusal(changes: list[Change], clock: Clock, folder: RunFolder) -> EnkfError:
    def time(cycle: int) -> str:
        return clock.label(clock.end(cycle)) if cycle else "start"

    lines = [
        f"  {change.what}, which affects "
        + (f"cycle {k} ({time(k)}) and on" if (k := change.first_cycle) else "the whole run")
        for change in changes
    ]
    accept = (
        "" if any(change.structural for change in changes) else "--accept-changes to keep them and go on, "
    )
    return EnkfError(
        f"The finished cycles in {folder.path} were made from other inputs:\n" + "\n".join(lines) + "\n"
        f"Give `enkf run` --redo-from {time(changes[0].first_cycle)} to compute them again, {accept}"
        "or another folder with --set output=NAME."
    )


def _discard_stale(folder: RunFolder, old: Plan | None, new: Plan, kept: int) -> None:
    """Last things first, so that a kill leaves a shorter run and never a broken one."""
    for path in (folder.report, folder.summary, folder.estimates):
        path.unlink(missing_ok=True)
    for cycle in reversed(folder.started_cycles()):
        reanalysis = folder.cycle(cycle).reanalysis.path
        reach = new.last_used(cycle)
        valid = old and old.smoother == new.smoother and old.last_used(cycle) == reach and reach <= kept
        if not valid:
            folder.discard(reanalysis)
    for cycle in reversed(folder.started_cycles()):
        if cycle > kept:
            folder.discard(folder.cycle(cycle).path)


def _prepare(file: ConfigFile, redo_from: str | None, accept_changes: bool) -> Plan:
    folder, files = RunFolder(file.output), input_files(file)
    old = read_json(folder.inputs) if folder.inputs.exists() else None
    current = signature(file, files)
    if old and old["signature"] == current and redo_from is None:
        return folder.read_plan()

    experiment = survey(file, cycling=True)
    plan, forcing = experiment.plan, experiment.forcing
    new = fingerprint(file, files, experiment, {name: each.digests(plan) for name, each in forcing.items()})
    kept = max(
        (cycle for cycle in folder.started_cycles() if folder.cycle(cycle).diagnostics.exists()), default=-1
    )
    old_plan = folder.read_plan() if kept >= 0 else None
    if old_plan and redo_from is not None:
        kept = min(kept, _first_to_redo(redo_from, old_plan.clock) - 1)
    if old_plan and kept >= 0:
        if old is None:
            raise EnkfError(
                f"{folder.inputs} is missing, so changes cannot be found. Restore it, or give --redo-from"
                " start."
            )
        changes = find_changes(old, new, kept)
        if changes and (not accept_changes or any(change.structural for change in changes)):
            raise _refusal(changes, old_plan.clock, folder)
        if kept > plan.clock.cycles:
            after = plan.clock.label(plan.clock.end(plan.clock.cycles + 1))
            raise EnkfError(
                f"{folder.path} holds {kept} finished cycles, and cycles.end now allows {plan.clock.cycles}. "
                f"Move `end` back, or give `enkf run` --redo-from {after} to delete the rest."
            )

    if old:
        # From here until the last line, a kill must make the next run come this way again.
        write_json(folder.inputs, old | {"signature": None})
    _discard_stale(folder, old_plan, plan, kept)
    shutil.rmtree(folder.scratch, ignore_errors=True)
    store_experiment(folder, file, experiment, kept)
    if forcing:
        write_records(folder.forcing, {name: each.records for name, each in forcing.items()})
    write_json(folder.inputs, new | {"signature": current})
    return plan


def lock_and_prepare(
    file: ConfigFile, redo_from: str | None = None, accept_changes: bool = False
) -> tuple[Plan, DriverLock]:
    refuse_other_kind(RunFolder(file.output), cycling=True)
    lock = DriverLock(file.output)
    try:
        plan = _prepare(file, redo_from, accept_changes)
        try_again(RunFolder(file.output), plan)
        return plan, lock
    except BaseException:
        lock.release()
        raise
