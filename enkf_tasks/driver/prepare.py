"""Bringing a results folder into line with the config, before any job runs."""

import shutil
import sys
from collections.abc import Mapping
from dataclasses import asdict
from importlib.metadata import version
from platform import python_version
from typing import Any

import enkf_tasks
from enkf_tasks.clock import Clock
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.driver.changes import Change, find_changes, fingerprint, signature, window_change
from enkf_tasks.errors import EnkfError
from enkf_tasks.models.failures import try_again
from enkf_tasks.models.forcing import write_records
from enkf_tasks.observations.window import Window
from enkf_tasks.plan import Plan
from enkf_tasks.planning.experiment import Experiment, input_files, survey
from enkf_tasks.planning.from_run import find_origin
from enkf_tasks.store.atomic import read_json, write_json
from enkf_tasks.store.audit import audit
from enkf_tasks.store.dropped import Needs, time_of
from enkf_tasks.store.flushing import flush_tree
from enkf_tasks.store.folder import FORMAT, RunFolder
from enkf_tasks.store.leftovers import clear_leftovers
from enkf_tasks.store.lock import DriverLock
from enkf_tasks.store.retention import settle
from enkf_tasks.store.variables import write_places, write_variables


def refuse_other_kind(folder: RunFolder, cycling: bool) -> None:
    folder.claim()
    plan = folder.read_record().get("plan") if folder.record.exists() else None
    if plan and bool(plan["model"]) != cycling:
        command = "enkf analyse" if cycling else "enkf run"
        raise EnkfError(f"output: {folder.path} holds the results of `{command}`. Choose another folder.")


def store_experiment(folder: RunFolder, file: ConfigFile, experiment: Experiment, kept: int) -> None:
    """Write all that jobs read. The windows of the cycles up to `kept` stay as they were assimilated."""
    if not folder.record.exists():
        write_json(folder.record, {"format": FORMAT}, folder.durable)
    write_variables(folder.layout, experiment.variables, folder.durable)
    write_places(folder.places, experiment.places, folder.durable)
    write_places(folder.columns, experiment.columns, folder.durable)
    experiment.store_inputs(folder)
    for cycle, window in enumerate(experiment.windows):
        if cycle == 0 or cycle > kept:
            window.write(folder.cycle(cycle).window, durable=False)
    if folder.durable:
        flush_tree(folder.windows)
    beyond = len(experiment.windows)
    while folder.cycle(beyond).window.exists():
        folder.cycle(beyond).window.unlink()
        beyond += 1
    versions = {"enkf-tasks": enkf_tasks.__version__, "python": python_version()}
    versions |= {name: version(name) for name in ("numpy", "scipy", "netCDF4", "dask", "snakemake")}
    record = {"format": FORMAT, "versions": versions, "config": file.config.model_dump(mode="json")}
    write_json(
        folder.record, record | {"notes": experiment.notes, "plan": asdict(experiment.plan)}, folder.durable
    )


def _first_to_redo(redo_from: str, clock: Clock) -> int:
    """The first cycle that ends at or after the time; 0 is the initial ensemble."""
    if redo_from == "start":
        return 0
    try:
        time = clock.parse(redo_from)
    except ValueError as error:
        raise EnkfError(f"--redo-from: {error}. Give a time, or `start`.") from None
    return 0 if time <= clock.end(0) + clock.tolerance else clock.cycles_until(time - 2 * clock.tolerance) + 1


def _refusal(changes: list[Change], nearest: int, plan: Plan, folder: RunFolder) -> EnkfError:
    lines = [
        f"  {change.what}, which affects "
        + (f"cycle {k} ({time_of(plan, k)}) and on" if (k := change.first_cycle) else "the whole run")
        + (f": {change.detail}" if change.detail else "")
        for change in changes
    ]
    accept = (
        "" if any(change.structural for change in changes) else "--accept-changes to keep them and go on, "
    )
    why = " (the nearest cycle that can be redone, since `keep` has dropped members)" * (
        nearest != changes[0].first_cycle
    )
    return EnkfError(
        f"The finished cycles in {folder.path} were made from other inputs:\n" + "\n".join(lines) + "\n"
        f"Give `enkf run` --redo-from {time_of(plan, nearest)}{why} to compute them again, {accept}"
        "or another folder with --set output=NAME."
    )


def _discard_stale(folder: RunFolder, old: Plan | None, new: Plan, kept: int) -> None:
    """Last things first, so that a kill leaves a shorter run and never a broken one."""
    for path in (folder.inventory, folder.report, folder.summary, folder.estimates):
        path.unlink(missing_ok=True)
    started = folder.started_cycles()
    for cycle in reversed(started):
        reach = new.last_used(cycle)
        valid = old and old.smoother == new.smoother and old.last_used(cycle) == reach and reach <= kept
        if not valid:
            folder.discard(folder.cycle(cycle).reanalysis.path)
    for cycle in reversed(started):
        if cycle > kept:
            folder.discard(folder.cycle(cycle).path)


def _accepted(old: Mapping[str, Any] | None, changes: list[Change], kept: int) -> list[dict[str, Any]]:
    """The changes that some of the cycles up to `kept` were made without, with the first that has each."""
    earlier = [each for each in (old or {}).get("accepted", []) if each["first_cycle"] <= kept]
    return [each | {"from_cycle": min(each["from_cycle"], kept + 1)} for each in earlier] + [
        {
            "change": (
                change.what + (f" in cycle {change.first_cycle}: {change.detail}" * bool(change.detail))
            ),
            "first_cycle": change.first_cycle,
            "from_cycle": kept + 1,
        }
        for change in changes
    ]


def _require_room(folder: RunFolder, clock: Clock, kept: int) -> None:
    if kept > clock.cycles:
        raise EnkfError(
            f"{folder.path} holds {kept} finished cycles, and cycles.end now allows {clock.cycles}. Move"
            f" `end` back, or give `enkf run` --redo-from {clock.label(clock.end(clock.cycles + 1))} to"
            " delete the rest."
        )


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def _new_defaults(file: ConfigFile, plan: Plan) -> list[str]:
    """Warnings for a folder in format 1."""
    local = file.config.analysis.localisation
    keys = ["`inflation: auto`"] * (plan.analysis.inflation.method == "auto")
    keys += ["`spacing: auto`"] * bool(local and local.radius and local.spacing == "auto")
    return [
        f"The finished cycles are of an earlier release, and new ones may differ in {' and '.join(keys)}."
        " --redo-from start would make them all alike."
    ] * bool(keys)


def _prepare(file: ConfigFile, redo_from: str | None, accept_changes: bool) -> Plan:
    folder, files = RunFolder(file.output), input_files(file)
    old = read_json(folder.inputs) if folder.inputs.exists() else None
    current = signature(file, files)
    if old and old["signature"] == current and redo_from is None and folder.read_record()["format"] == FORMAT:
        plan = folder.read_plan()
        _warn(audit(folder, plan, plan))
        return plan

    experiment, origin = survey(file, cycling=True), find_origin(file)
    plan, new = experiment.plan, fingerprint(file, files, experiment, origin)
    new["jobs"] = [str(folder.path), enkf_tasks.__version__, plan.members_per_job, plan.cycles_per_job]

    def changes_until(cycle: int) -> list[Change]:
        def compare(k: int) -> str | None:
            stored = folder.cycle(k).window
            return window_change(Window.read(stored), experiment.windows[k]) if stored.exists() else "unknown"

        if old is None:
            raise EnkfError(
                f"{folder.inputs} is missing, so changes cannot be found. Restore it, or give --redo-from"
                " start."
            )
        return find_changes(old, new, cycle, compare)

    started = folder.started_cycles()
    kept = last = folder.last_marked()
    old_plan = folder.read_plan() if kept >= 0 else None
    if redo_from is not None:
        kept = min(kept, _first_to_redo(redo_from, (old_plan or plan).clock) - 1)
    changes = changes_until(kept) if kept >= 0 else []
    if old_plan and changes and (not accept_changes or any(change.structural for change in changes)):
        nearest = Needs(folder, old_plan, plan, last).nearest(changes[0].first_cycle)
        raise _refusal(changes, nearest, old_plan, folder)
    _require_room(folder, plan.clock, kept)
    if old_plan and kept >= 0:
        _warn(audit(folder, old_plan, plan, None if redo_from is None else kept + 1))
        if folder.read_record()["format"] < FORMAT and kept > 0:
            _warn(_new_defaults(file, plan))
    new["accepted"] = _accepted(old, changes, kept)
    # The members that an unfinished cycle has run may have taken hours, and stay if nothing bears on them.
    as_it_was = old and old["signature"] and old.get("jobs") == new["jobs"] and redo_from is None
    if as_it_was and started and started[-1] <= plan.clock.cycles and not changes_until(started[-1]):
        kept = started[-1]

    if old:
        # From here until the last line, a kill must make the next run come this way again.
        write_json(folder.inputs, old | {"signature": None})
    _discard_stale(folder, old_plan, plan, kept)
    shutil.rmtree(folder.scratch, ignore_errors=True)
    store_experiment(folder, file, experiment, kept)
    if origin:
        origin.keep_in(folder)
    if experiment.forcing:
        write_records(folder.forcing, {name: each.records for name, each in experiment.forcing.items()})
    write_json(folder.inputs, new | {"signature": current})
    return plan


def lock_and_prepare(
    file: ConfigFile, redo_from: str | None = None, accept_changes: bool = False
) -> tuple[Plan, DriverLock]:
    refuse_other_kind(folder := RunFolder(file.output), cycling=True)
    lock = DriverLock(file.output)
    try:
        clear_leftovers(folder)
        plan = _prepare(file, redo_from, accept_changes)
        settle(folder, plan)
        try_again(folder, plan)
        return plan, lock
    except BaseException:
        lock.release()
        raise
