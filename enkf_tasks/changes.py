"""What a results folder was computed from, and which cycles a change to it affects."""

import hashlib
import json
import re
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import enkf_tasks
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.operators import OperatorConfig

if TYPE_CHECKING:
    from enkf_tasks.survey import Experiment

_FILE_KEYS = ("ensemble.members", "ensemble.first_guess", "twin.initial", "model.python")
_COMMAND_KEYS = ("model.command", "model.templates", "model.static")
# These change no finished cycle, or are compared by what they lead to.
_NOT_COMPARED = (
    "output",
    "jobs",
    "dask",
    "keep",
    "failures",
    "smoother",
    "observations",
    "forcing",
    "cycles",
    "ensemble.size",
    *_FILE_KEYS,
    "grid.periodic",
    "grid.file",
    "model.timeout",
    "model.retries",
    "model.resources",
)


def signature(file: ConfigFile, files: dict[str, list[Path]]) -> str:
    """Cheap to take. While it stays the same, the inputs need not be read again."""
    stats = [
        (str(p), p.stat().st_size, p.stat().st_mtime_ns, p.stat().st_ctime_ns)
        for each in files.values()
        for p in each
    ]
    text = json.dumps([enkf_tasks.__version__, str(file.base), file.config.model_dump(mode="json"), stats])
    return hashlib.sha256(text.encode()).hexdigest()


def _content(paths: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _flatten(value: Any, key: str) -> dict[str, Any]:
    if key in _NOT_COMPARED:
        return {}
    if not isinstance(value, dict):
        return {key: value}
    return {
        k: v for name, each in value.items() for k, v in _flatten(each, f"{key}.{name}".lstrip(".")).items()
    }


def fingerprint(
    file: ConfigFile, files: dict[str, list[Path]], experiment: "Experiment", forcing: dict[str, list[str]]
) -> dict[str, Any]:
    """`forcing` has a digest for each cycle.

    Defaults are left out, so that a later release's new keys count as no change.
    """
    plan, clock = experiment.plan, experiment.plan.clock
    grids = hashlib.sha256()
    for variable in sorted(experiment.variables, key=lambda variable: variable.name):
        for axis in variable.grid.axes:
            grids.update(repr((axis.name, axis.period, variable.dtype)).encode() + axis.values.tobytes())
        if mesh := variable.grid.mesh:
            grids.update(mesh.x.tobytes() + mesh.y.tobytes())
    structure = {
        "cycles.start": clock.start,
        "cycles.every": [clock.every.amount, clock.every.in_months],
        "cycles.calendar": clock.calendar,
        "the number of members": plan.members,
        "the list of variables in state, parameters and noise": sorted(
            variable.name for variable in experiment.variables
        ),
        "the grid": grids.hexdigest(),
        "twin": bool(plan.twin),
        "free_run": plan.free_run,
        "whether the analysis is local": experiment.places.local,
        "whether the analysis is local in the vertical": experiment.places.layered,
    }
    given = _flatten(file.config.model_dump(mode="json", exclude_defaults=True), "")
    # A parameter's file counts by its content, not by its name.
    for key in files:
        given.pop(f"{key}.file", None)
    if plan.model and not files["model.python"]:
        given["model.module"] = plan.model.module
    given["model.function"] = plan.model.function if plan.model else None
    for name, source in file.config.observations.items():
        keys = set(OperatorConfig.model_fields) - {"variable"}
        operator = source.model_dump(mode="json", include=keys, exclude_defaults=True)
        given |= {f"observations.{name}.{key}": value for key, value in operator.items()}
    for name, each in file.config.forcing.items():
        noise = each.model_dump(mode="json", include={"noise", "bounds"}, exclude_defaults=True)
        given |= _flatten(noise, f"forcing.{name}")
    by_cycle = ("observations.", "forcing.")
    named: dict[str, list[Path]] = {}
    for key, paths in files.items():
        if not (key.startswith(by_cycle) and key.endswith((".files", ".file"))):
            for path in paths:
                # A command goes by its files' names, and the user needs to be told which has changed.
                named.setdefault(f"{key} ({path.name})" if key in _COMMAND_KEYS else key, []).append(path)
    contents = {key: _content(paths) for key, paths in named.items()}
    windows = [window.digest() for window in experiment.windows]
    first_used = dict.fromkeys(file.config.observations, clock.cycles + 1)
    for cycle in range(clock.cycles, 0, -1):
        window = experiment.windows[cycle]
        first_used |= dict.fromkeys(map(str, np.unique(window.source[window.usable])), cycle)
    return {
        "structure": structure,
        "settings": given,
        "files": contents,
        "windows": windows,
        "sources": first_used,
        "forcing": forcing,
    }


@dataclass(frozen=True)
class Change:
    """`structural` changes cannot be mixed with what is stored, and need a run from the start."""

    what: str
    first_cycle: int
    structural: bool = False


def find_changes(old: dict[str, Any], new: dict[str, Any], finished: int) -> list[Change]:
    """Those that affect a cycle up to `finished`, earliest first."""

    def differing(part: str) -> list[str]:
        return [key for key in old[part] | new[part] if old[part].get(key) != new[part].get(key)]

    def first_cycle(key: str) -> int:
        if key.startswith("observations."):
            name = key.removeprefix("observations.").rpartition(".")[0]
            return min(each["sources"].get(name, finished + 1) for each in (old, new))
        if re.fullmatch(r"parameters\..*\.keep_spread|state\..*\.transform", key):
            return 1
        later = key.startswith(("analysis", "model", "twin.options", "twin.noise"))
        return int(later and (key.startswith("analysis") or "ensemble.spin_up" not in new["settings"]))

    changes = [Change(f"{key} has changed", 0, structural=True) for key in differing("structure")]
    for key in (key for key in differing("settings") if key not in new["structure"]):
        before, after = (each["settings"].get(key, "not set") for each in (old, new))
        changes.append(Change(f"{key} was {before}, and is now {after}", first_cycle(key)))
    changes += [Change(f"the content of {key} has changed", first_cycle(key)) for key in differing("files")]
    pairs = enumerate(zip(old["windows"], new["windows"], strict=False))
    if cycle := next((cycle for cycle, (before, after) in pairs if cycle and before != after), None):
        changes.append(Change("the observations have changed", cycle))
    for name in old["forcing"] | new["forcing"]:
        was, now = (each["forcing"].get(name) for each in (old, new))
        # One that comes or goes is compared with nothing, which is also the digest of no spin-up.
        pairs = enumerate(zip(was or repeat(""), now or repeat(""), strict=False))
        for cycle in [cycle for cycle, (before, after) in pairs if before != after][:1]:
            changes.append(Change(f"forcing.{name} has changed", cycle))
    return sorted(
        (change for change in changes if change.first_cycle <= finished), key=lambda c: c.first_cycle
    )
