"""The error for a stored file that is damaged or missing, which says how to get the file back."""

import json
import os
import re
from pathlib import Path

from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import Plan, from_json
from enkf_tasks.store.dropped import redo_advice, time_of, was_dropped
from enkf_tasks.store.progress import IN_CYCLE, Progress

MISSING, UNREADABLE, CHANGED = (
    "is missing",
    "is damaged: it cannot be read",
    "is damaged: its bytes have changed",
)

_OBSERVATION_FILE = re.compile(r"(.*/|)observations/(\d{6})\.npz")
# These are written from the config and the user's files, before any job runs.
_PREPARED = ("layout.npz", "places.npz", "columns.npz", "forcing.npz", "errors.npz")
_ADVICE = {
    "run.json": "Restore it, or choose another `output`.",
    "inputs.json": "Restore it, or delete it and give `enkf run` --redo-from start.",
    **dict.fromkeys(("summary.json", "estimates.nc"), "Delete it, and `enkf run` makes it again."),
}


def _recorded_plan(folder: Progress) -> Plan | None:
    """Return the folder's plan, or None if it has none or that is damaged too."""
    try:
        return from_json(Plan, json.loads(folder.record.read_bytes())["plan"])
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return None


def _message(path: str, how: str) -> str:
    """Say what is wrong with a file and how to get it back, which depends on what made the file."""
    root, name = os.path.split(path)
    if name in _ADVICE:
        return f"{path} {how}. {_ADVICE[name]}"
    match = IN_CYCLE.fullmatch(path) or _OBSERVATION_FILE.fullmatch(path)
    static = os.path.basename(root) == "static"
    folder = Progress(Path(match[1] if match else os.path.dirname(root) if static else root))
    plan = _recorded_plan(folder) if match or static or name in _PREPARED else None
    if plan is None:
        return f"{path} {how}. Restore it, or make it again."
    cycle = int(match[2]) if match else 0
    if not plan.model:
        return f"{path} {how}. Restore it, or run `enkf analyse` again."
    in_cycle = match and match.re is IN_CYCLE
    if not in_cycle and not cycle:
        time = time_of(plan, max(folder.last_marked(), 0) + 1)
        return f"{path} {how}. `enkf run` --redo-from {time} makes it again, and keeps the finished cycles."
    advice = redo_advice(folder, plan, cycle)
    if match and in_cycle and how == MISSING and was_dropped(folder, cycle, match[3]):
        return f"{path} was dropped, as `keep` asked. To have it again, change `keep` and {advice}."
    return f"{path} {how}. Restore it, or {advice}."


class MissingFile(EnkfError, FileNotFoundError):
    """A stored file is missing. Code that expects this can catch it as the error that `open` raises."""


def damaged(path: Path | str, how: str) -> EnkfError:
    """Return the error for a stored file. `how` says what is wrong with it, as MISSING does."""
    return (MissingFile if how == MISSING else EnkfError)(_message(os.path.abspath(path), how))
