"""Words for a stored file that is damaged or gone, with the way out."""

import os
import re
from pathlib import Path

from enkf_tasks.errors import EnkfError

MISSING, UNREADABLE, CHANGED = (
    "is missing",
    "is damaged: it cannot be read",
    "is damaged: its bytes have changed",
)

# The results folder, the cycle, and the rest.
IN_CYCLE = re.compile(r"(.*/|)cycles/(\d{6})/(.+)")
_WINDOW = re.compile(r"(.*/|)observations/(\d{6})\.npz")
_PREPARED = ("layout.npz", "places.npz", "columns.npz", "forcing.npz", "errors.npz")
_ADVICE = {
    "run.json": "Restore it, or choose another `output`.",
    "inputs.json": "Restore it, or delete it and give `enkf run` --redo-from start.",
    **dict.fromkeys(("summary.json", "estimates.nc"), "Delete it, and `enkf run` makes it again."),
}


def _message(path: str, how: str) -> str:
    # Imported here, since these read files themselves.
    from enkf_tasks.store import dropped
    from enkf_tasks.store.folder import RunFolder

    root, name = os.path.split(path)
    if name in _ADVICE:
        return f"{path} {how}. {_ADVICE[name]}"
    match = IN_CYCLE.fullmatch(path) or _WINDOW.fullmatch(path)
    static = os.path.basename(root) == "static"
    folder = RunFolder(Path(match[1] if match else os.path.dirname(root) if static else root))
    if not (match or static or name in _PREPARED) or not folder.record.exists():
        return f"{path} {how}. Restore it, or make it again."
    plan, cycle = folder.read_plan(), int(match[2]) if match else 0
    if not plan.model:
        return f"{path} {how}. Restore it, or run `enkf analyse` again."
    in_cycle = match and match.re is IN_CYCLE
    if not in_cycle and not cycle:
        time = dropped.time_of(plan, max(folder.last_marked(), 0) + 1)
        return f"{path} {how}. `enkf run` --redo-from {time} makes it again, and keeps the finished cycles."
    advice = dropped.redo_advice(folder, plan, cycle)
    if match and in_cycle and how == MISSING and dropped.was_dropped(folder, cycle, match[3]):
        return f"{path} was dropped, as `keep` asked. To have it again, change `keep` and {advice}."
    return f"{path} {how}. Restore it, or {advice}."


class MissingFile(EnkfError, FileNotFoundError):
    """For a user it is an EnkfError, and for code that expects a file to be gone, what open() raises."""


def damaged(path: Path | str, how: str) -> EnkfError:
    return (MissingFile if how == MISSING else EnkfError)(_message(os.path.abspath(path), how))
