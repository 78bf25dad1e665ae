"""Bringing a results folder into line with the config, before any job runs.

Throughout this module, `kept` is the last cycle whose files stay: 0 for only the initial ensemble, and -1 for
none.
"""

import shutil
import sys
from collections.abc import Mapping
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

import enkf_tasks
from enkf_tasks.clock import Clock
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.driver.changes import (
    Change,
    files_that_jobs_read,
    find_changes,
    fingerprint,
    forecast_structure,
    signature,
    window_change,
)
from enkf_tasks.driver.forecasts import carry_over, discard_forecasts, reopen_for_forecasts
from enkf_tasks.errors import EnkfError
from enkf_tasks.models.failures import try_again
from enkf_tasks.models.forcing_records import write_records
from enkf_tasks.observations.window import Window
from enkf_tasks.plan import Plan
from enkf_tasks.planning.experiment import Experiment, input_files, plan_experiment
from enkf_tasks.planning.from_run import find_origin
from enkf_tasks.store.atomic import flush_tree, write_json
from enkf_tasks.store.audit import audit, remove_damaged_outputs
from enkf_tasks.store.folder import FORMAT, RunFolder
from enkf_tasks.store.forecasts import has_start, issued_forecasts
from enkf_tasks.store.leftovers import clear_leftovers
from enkf_tasks.store.lock import DriverLock
from enkf_tasks.store.progress import REANALYSED, NeededCycles, cycle_time
from enkf_tasks.store.reading import read_json
from enkf_tasks.store.retention import finish_housekeeping
from enkf_tasks.store.variables import write_places, write_variables
from enkf_tasks.store.watched import discard_spoilt_cycles, measure_files, record_files


class ChangedInputsError(EnkfError):
    """The finished cycles were made from other inputs. `changes` is the message without its advice."""

    def __init__(self, changes: str, advice: str) -> None:
        super().__init__(f"{changes}\n{advice}")
        self.changes = changes


def refuse_other_kind(folder: RunFolder, cycling: bool) -> None:
    """Refuse a folder with somebody else's files, and do not let `enkf run` and `enkf analyse` share one."""
    folder.refuse_if_unusable()
    plan = folder.read_record().get("plan") if folder.record.exists() else None
    if plan and bool(plan["model"]) != cycling:
        command = "enkf analyse" if cycling else "enkf run"
        raise EnkfError(f"output: {folder.path} holds the results of `{command}`. Choose another folder.")


def store_experiment(folder: RunFolder, file: ConfigFile, experiment: Experiment, kept: int) -> None:
    """Write all that jobs read. The observations of the cycles up to `kept` stay as they were assimilated."""
    if not folder.record.exists():
        write_json(folder.record, {"format": FORMAT}, folder.durable)
    write_variables(folder.variables, experiment.variables, folder.durable)
    write_places(folder.places, experiment.places, folder.durable)
    write_places(folder.column_places, experiment.columns, folder.durable)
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


def _first_to_redo(redo_from: str, clock: Clock, flag: str = "--redo-from") -> int:
    """Return the first cycle that ends at or after the time of --redo-from; 0 is the initial ensemble."""
    if redo_from == "start":
        return 0
    try:
        time = clock.parse(redo_from)
    except ValueError as error:
        raise EnkfError(f"{flag}: {error}. Give a time, or `start`.") from None
    return 0 if time <= clock.end(0) + clock.tolerance else clock.cycles_until(time - 2 * clock.tolerance) + 1


def _describe(change: Change, plan: Plan) -> str:
    cycle = change.first_cycle
    affected = f"cycle {cycle} ({cycle_time(plan, cycle)}) and on" if cycle else "the whole run"
    detail = f": {change.detail}" if change.detail else ""
    if change.what.startswith("cycles.every") and plan.clock.cycles == 1:
        detail += " (without `every`, it is the time from `start` to `end`)"
    return f"{change.what}, which affects {affected}{detail}"


def _refusal(changes: list[Change], nearest: int, plan: Plan, folder: RunFolder) -> ChangedInputsError:
    """Return the error that names the changes. `nearest` is the cycle from which they could be redone."""
    lines = [f"The finished cycles in {folder.path} were made from other inputs:"]
    lines += [f"  {_describe(change, plan)}" for change in changes]
    advice = f"Give `enkf run` --redo-from {cycle_time(plan, nearest)}"
    if nearest != changes[0].first_cycle:
        advice += " (the nearest cycle that can be redone, since `keep` has dropped members)"
    advice += " to compute them again, "
    if not any(change.structural for change in changes):
        advice += "--accept-changes to keep them and go on, "
    return ChangedInputsError("\n".join(lines), f"{advice}or another folder with --set output=NAME.")


def _discard_stale(folder: RunFolder, old: Plan | None, new: Plan, kept: int) -> None:
    """Remove the report, the reanalyses that the new plan changes, and the cycles after `kept`.

    What was made last goes first, so that a kill leaves a shorter run and never a broken one.
    """
    folder.discard_report()
    started = folder.started_cycles()
    # The batches of an unfinished calibration would no longer fit together.
    rebatched = (
        new.passes and old and old.members_per_job != new.members_per_job and not folder.has(0, REANALYSED)
    )
    for cycle in started if new.passes else reversed(started):
        reach = new.smoothed_until(cycle)
        valid = old and old.smoother == new.smoother and old.smoothed_until(cycle) == reach and reach <= kept
        if rebatched or not valid:
            folder.discard(folder.cycle(cycle).reanalysis.path)
    for cycle in reversed(started):
        if cycle > kept:
            folder.discard(folder.cycle(cycle).path)


def _accepted_changes(
    old: Mapping[str, Any] | None, changes: list[Change], kept: int
) -> list[dict[str, Any]]:
    """Return the record of accepted changes: those without which some cycles up to `kept` were made.

    `first_cycle` is the first cycle that a change would affect, and `from_cycle` the first that is made with
    it.
    """
    accepted = [
        each | {"from_cycle": min(each["from_cycle"], kept + 1)}
        for each in (old or {}).get("accepted", [])
        if each["first_cycle"] <= kept
    ]
    for change in changes:
        detail = f" in cycle {change.first_cycle}: {change.detail}" if change.detail else ""
        accepted.append(
            {"change": change.what + detail, "first_cycle": change.first_cycle, "from_cycle": kept + 1}
        )
    return accepted


def _refuse_earlier_end(folder: RunFolder, clock: Clock, kept: int) -> None:
    if kept > clock.cycles:
        raise EnkfError(
            f"{folder.path} holds {kept} finished cycles, and cycles.end now allows {clock.cycles}. Move"
            f" `end` back, or give `enkf run` --redo-from {clock.label(clock.end(clock.cycles + 1))} to"
            " delete the rest."
        )


def _warn(warnings: list[str]) -> None:
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)


def _warn_of_new_defaults(file: ConfigFile, plan: Plan) -> None:
    """Warn of the automatic settings that the release of format 1 worked out differently."""
    localisation, keys = file.config.analysis.localisation, []
    if plan.analysis.inflation.method == "auto":
        keys.append("`inflation: auto`")
    if localisation and localisation.radius and localisation.spacing == "auto":
        keys.append("`spacing: auto`")
    if keys:
        warning = (
            f"The finished cycles are of an earlier release, and new ones may differ in {' and '.join(keys)}."
            " --redo-from start would make them all alike."
        )
        _warn([warning])


def _same_jobs(folder: RunFolder, old: Mapping[str, Any], new: Mapping[str, Any]) -> bool:
    """Tell whether new jobs would write the same files, in the same place, as the earlier jobs did."""
    # There is no signature if the folder's last preparation was interrupted.
    if not old["signature"] or "jobs" not in old or folder.read_record()["format"] != FORMAT:
        return False
    # The second entry is the version. It does not count, since FORMAT tells whether the files differ.
    (old_path, _, *old_sizes), (new_path, _, *new_sizes) = old["jobs"], new["jobs"]
    return (old_path, old_sizes) == (new_path, new_sizes)


def _has_settings(config: Any, stored: Any) -> bool:
    """Tell whether a config has every stored setting unchanged. A later release may have added keys."""
    if isinstance(config, dict) and isinstance(stored, dict):
        return all(_has_settings(config.get(key), value) for key, value in stored.items())
    return config == stored


def _finished_by_another_release(folder: RunFolder, file: ConfigFile, plan: Plan) -> bool:
    """Tell whether another release has taken this same config and plan through to the report."""
    record = folder.read_record()
    return (
        record["versions"]["enkf-tasks"] != enkf_tasks.__version__
        and all(path.exists() for path in (folder.report, folder.summary, folder.estimates))
        and _has_settings(file.config.model_dump(mode="json"), record["config"])
        and folder.read_plan() == plan
    )


def _prepare(
    file: ConfigFile, files: dict[str, list[Path]], redo_from: str | None, accept_changes: bool
) -> Plan:
    """Compare the inputs with those of the stored cycles, discard what is stale, and store the new plan."""
    folder = RunFolder(file.output)
    old = read_json(folder.inputs) if folder.inputs.exists() else None
    current = signature(file, files)
    if old and old["signature"] == current and redo_from is None and folder.read_record()["format"] == FORMAT:
        plan = folder.read_plan()
        _warn(audit(folder, plan, plan))
        return plan

    experiment, origin = plan_experiment(file, cycling=True), find_origin(file)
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
    if plan.passes:
        # A calibration has no later cycles to go on with, and its passes read the inputs of the prior.
        changes = [replace(change, structural=True) for change in changes]
    if old_plan and changes and (not accept_changes or any(change.structural for change in changes)):
        nearest = NeededCycles(folder, old_plan, plan, last).nearest_redoable(changes[0].first_cycle)
        raise _refusal(changes, nearest, old_plan, folder)
    _refuse_earlier_end(folder, plan.clock, kept)
    if old_plan and kept >= 0:
        _warn(audit(folder, old_plan, plan, None if redo_from is None else kept + 1))
        if folder.read_record()["format"] < FORMAT and kept > 0:
            _warn_of_new_defaults(file, plan)
    new["accepted"] = _accepted_changes(old, changes, kept)

    # An unfinished cycle stays too if no change affects it, since its forecasts may have taken hours.
    may_stay = redo_from is None and started and started[-1] <= plan.clock.cycles
    if old and may_stay and _same_jobs(folder, old, new) and not changes_until(started[-1]):
        kept = started[-1]
        if old["windows"] == new["windows"] and _finished_by_another_release(folder, file, plan):
            # Nothing is left to do, and run.json goes on naming the release that made the results.
            write_json(folder.inputs, old | {"signature": current})
            return plan

    if old:
        # Without a signature, the next run prepares the folder again if this one is killed halfway.
        write_json(folder.inputs, old | {"signature": None})
    _warn(carry_over(folder, old and forecast_structure(old), forecast_structure(new), min(kept, last)))
    _discard_stale(folder, old_plan, plan, kept)
    shutil.rmtree(folder.scratch, ignore_errors=True)
    store_experiment(folder, file, experiment, kept)
    if origin:
        origin.keep_in(folder)
    if experiment.forcing:
        issued = {name: each.issued for name, each in experiment.forcing.items() if each.issued}
        write_records(folder.forcing, {n: each.records for n, each in experiment.forcing.items()}, issued)
    write_json(folder.inputs, new | {"signature": current})
    return plan


def _discard_to_reissue(folder: RunFolder, plan: Plan, first: int) -> None:
    """Delete the forecasts from the cycle `first` on, unless the analysis of one of them is gone."""
    if lacking := [k for k in issued_forecasts(folder) if k >= first and not has_start(folder, k)]:
        raise EnkfError(
            f"--reissue-from: `keep` has dropped the analysis of {cycle_time(plan, lacking[-1])}, so its"
            " forecast could not be issued again. Give a later time, or --redo-from as well."
        )
    discard_forecasts(folder, first)


def lock_and_prepare(
    file: ConfigFile,
    redo_from: str | None = None,
    accept_changes: bool = False,
    reissue_from: str | None = None,
) -> tuple[Plan, DriverLock]:
    """Lock the results folder, make it ready for jobs, and return the plan and the lock, still held."""
    refuse_other_kind(folder := RunFolder(file.output), cycling=True)
    lock = DriverLock(file.output)
    try:
        clear_leftovers(folder)
        discard_spoilt_cycles(folder)
        _warn(remove_damaged_outputs(folder))
        files = input_files(file)
        # The files are measured before planning reads them, so that jobs notice a change from then on.
        watched = measure_files(folder, files_that_jobs_read(file, files))
        plan = _prepare(file, files, redo_from, accept_changes)
        record_files(folder, watched)
        if reissue_from is not None:
            _discard_to_reissue(folder, plan, _first_to_redo(reissue_from, plan.clock, "--reissue-from"))
        reopen_for_forecasts(folder, plan)
        finish_housekeeping(folder, plan)
        try_again(folder, plan)
        return plan, lock
    except BaseException:
        lock.release()
        raise
