"""Finding out whether the inputs of a run have changed, and which cycle each change affects first.

This takes two steps. The *signature* needs only the config and the files' sizes and time stamps. If it
differs from the stored one, the inputs are read again, and their *fingerprint*, which goes by content, is
compared with the stored one. Both are kept in inputs.json, so a fingerprint's keys and digests must stay as
they are from one release to the next.
"""

import hashlib
import json
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any

import enkf_tasks
from enkf_tasks.config.load import ConfigFile
from enkf_tasks.config.observations import OperatorConfig
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.plan import Plan
from enkf_tasks.planning.formats import format_code
from enkf_tasks.store.origin import Origin
from enkf_tasks.store.watched import WatchedFile
from enkf_tasks.user_code import imported_files

if TYPE_CHECKING:
    from enkf_tasks.planning.experiment import Experiment

_FILE_KEYS = ("ensemble.members", "ensemble.first_guess", "twin.initial", "model.python")
_COMMAND_KEYS = ("model.command", "model.templates", "model.static")
# A command's files are made from these in every cycle.
_IN_EVERY_CYCLE = re.compile(r"ensemble\.format.*|parameters\..*\.(file|format\.read|format\.write)")
# These keys either change no finished cycle, or are compared by their effect: the content of the files that
# they name, the observations of each cycle, the grid or the number of members.
_NOT_COMPARED = (
    "output",
    "jobs",
    "dask",
    "memory",
    "keep",
    "failures",
    "smoother",
    "extended_forecast",
    "product",
    "observations",
    "forcing",
    "cycles",
    "ensemble.size",
    "ensemble.from_run",
    "analysis.static.files",
    *_FILE_KEYS,
    "grid.periodic",
    "grid.file",
    "model.timeout",
    "model.retries",
    "model.resources",
)


def _imports_by_key(file: ConfigFile) -> dict[str, list[Path]]:
    """Return the user's own modules that each of the config's functions imports."""
    config = file.config
    code = {f"observations.{name}.operator": each.operator for name, each in config.observations.items()}
    code |= {f"observations.{name}.reader": each.reader for name, each in config.observations.items()}
    code["model.python"] = config.model.python if config.model else None
    code["analysis.scheme.python"] = getattr(config.analysis.scheme, "python", None)
    code |= format_code(config)
    return {key: imported_files(each, file.base) for key, each in code.items() if each}


def _imports(file: ConfigFile) -> dict[str, Path]:
    """Return the same modules under labels `key (file)`."""
    return {
        f"{key} ({os.path.relpath(path, file.base)})": path
        for key, paths in _imports_by_key(file).items()
        for path in paths
    }


def signature(file: ConfigFile, files: dict[str, list[Path]]) -> str:
    """Return a digest that is quick to compute. While it stays the same, the inputs need not be read again.

    It includes the version, since a new release may read the same files differently. The fingerprint does
    not, so a new release by itself makes no cycle stale.
    """
    paths = [*(path for each in files.values() for path in each), *_imports(file).values()]
    stats = [(str(p), (s := p.stat()).st_size, s.st_mtime_ns, s.st_ctime_ns) for p in paths]
    text = json.dumps([enkf_tasks.__version__, str(file.base), file.config.model_dump(mode="json"), stats])
    return hashlib.sha256(text.encode()).hexdigest()


def files_that_jobs_read(file: ConfigFile, files: dict[str, list[Path]]) -> list[WatchedFile]:
    """Return the input files that must not change while the run goes on.

    The others are read only in planning, which stores what jobs need of them.
    """
    stored = {"grid.file", "analysis.static.files"}
    stored |= {key for key in files if key.endswith(".archive.files") or re.search(r"noise.*\.std$", key)}
    for name in file.config.observations:
        stored |= {f"observations.{name}.{key}" for key in ("files", "reader", "stations")}
        stored |= {key for key in files if key.startswith(f"observations.{name}.correlation.")}
    named = [(key, path) for key, paths in files.items() for path in paths]
    named += [(key, path) for key, paths in _imports_by_key(file).items() for path in paths]
    return [
        WatchedFile(
            key,
            str(path),
            start_only=key.startswith(("ensemble.", "twin.", "parameters."))
            and not (file.config.runs_command and _IN_EVERY_CYCLE.fullmatch(key)),
            may_grow=key.startswith("forcing."),
        )
        for key, path in named
        if key not in stored
    ]


def _digest_of_content(paths: list[Path]) -> str:
    digest = hashlib.sha256()
    for path in paths:
        with path.open("rb") as file:
            digest.update(hashlib.file_digest(file, "sha256").digest())
    return digest.hexdigest()


def _flatten(value: Any, key: str) -> dict[str, Any]:
    """Return the settings below `key` under dotted names, without those that are not compared."""
    if key in _NOT_COMPARED:
        return {}
    if not isinstance(value, dict):
        return {key: value}
    return {
        k: v for name, each in value.items() for k, v in _flatten(each, f"{key}.{name}".lstrip(".")).items()
    }


def _structure(experiment: "Experiment") -> dict[str, Any]:
    """Return what all cycles of a run must share. The keys are worded for the message that names a change."""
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
    for variable in (v for v in experiment.variables if v.name in {each.bias for each in plan.sources}):
        for labels in (axis.labels for axis in variable.grid.axes if axis.labels is not None):
            digest = hashlib.sha256("\0".join(labels).encode()).hexdigest()
            structure[f"the list of stations in {variable.name}"] = digest
    if plan.ensemble_smoother:
        structure["whether smoother.method is `es`"] = True
    return structure


def forecast_structure(fingerprint: dict[str, Any]) -> dict[str, Any]:
    """Return the part of a fingerprint without which a stored forecast would be misread."""
    structure = fingerprint["structure"]
    return {key: structure[key] for key in structure if key.startswith(("cycles.", "the "))}


def _settings(file: ConfigFile, files: dict[str, list[Path]], plan: Plan) -> dict[str, Any]:
    """Return the settings that are compared by value.

    Defaults are left out, so that the new keys of a later release do not count as changes.
    """
    given = _flatten(file.config.model_dump(mode="json", exclude_defaults=True), "")
    # A parameter's file counts by its content, not by its name.
    for key in files:
        given.pop(f"{key}.file", None)
    if files.get("analysis.scheme.python"):
        given["analysis.scheme.python"] = given["analysis.scheme.python"].rpartition(":")[2]
    if plan.impact:
        given["impact"] = True
    if plan.model and not files["model.python"]:
        given["model.module"] = plan.model.module
    given["model.function"] = plan.model.function if plan.model else None
    for name, source in file.config.observations.items():
        # A source's other keys decide which observations each cycle has, and those are compared themselves.
        keys = {*OperatorConfig.model_fields, "correlation", "radius", "updates"} - {"variable"}
        operator = source.model_dump(mode="json", include=keys, exclude_defaults=True)
        correlation = _flatten(operator.pop("correlation", {}), f"observations.{name}.correlation")
        given |= {key: value for key, value in correlation.items() if key not in files}
        given |= {f"observations.{name}.{key}": value for key, value in operator.items()}
        if source.bias:
            # The prior belongs to the initial ensemble, whenever the source first reports.
            given |= _flatten(source.bias.model_dump(exclude_defaults=True), f"the prior of {name}: bias")
    for name, each in file.config.forcing.items():
        noise = each.model_dump(mode="json", include={"noise", "bounds"}, exclude_defaults=True)
        given |= _flatten(noise, f"forcing.{name}")
    return given


def _file_digests(file: ConfigFile, files: dict[str, list[Path]], origin: Origin | None) -> dict[str, str]:
    """Return digests of the input files, apart from observations and forcing, which are compared by cycle."""
    by_cycle = {f"observations.{n}.{key}" for n in file.config.observations for key in ("files", "stations")}
    by_cycle |= {f"forcing.{name}.file" for name in file.config.forcing}
    # Forecasts of the forcing change no cycle, and a forecast that was issued with them stays as it is.
    by_cycle |= {f"forcing.{name}.forecast.files" for name in file.config.forcing}
    named: dict[str, list[Path]] = {}
    for key, paths in files.items():
        if key not in by_cycle:
            for path in paths:
                # A command finds its files by name, so the names count too, and a message can give them.
                named.setdefault(f"{key} ({path.name})" if key in _COMMAND_KEYS else key, []).append(path)
    if origin:
        named["ensemble.from_run"] = list(origin.files.values())
    return {key: _digest_of_content(paths) for key, paths in named.items()}


def _first_cycles_of_sources(file: ConfigFile, experiment: "Experiment") -> dict[str, int]:
    """Return the first cycle in which each source has a usable observation, or the one after the last."""
    clock = experiment.plan.clock
    first_used = dict.fromkeys(file.config.observations, clock.cycles + 1)
    for cycle in range(clock.cycles, 0, -1):
        window = experiment.windows[cycle]
        first_used |= dict.fromkeys(window.source[window.usable].tolist(), cycle)
    return first_used


def fingerprint(
    file: ConfigFile, files: dict[str, list[Path]], experiment: "Experiment", origin: Origin | None
) -> dict[str, Any]:
    """Return all that the results depend on, in the form that inputs.json stores and `find_changes` reads."""
    plan, initial = experiment.plan, experiment.plan.initial
    return {
        "structure": _structure(experiment),
        "settings": _settings(file, files, plan),
        "files": _file_digests(file, files, origin),
        "windows": [window.digest() for window in experiment.windows],
        "sources": _first_cycles_of_sources(file, experiment),
        "forcing": {name: each.digests(plan) for name, each in experiment.forcing.items()},
        "imports": {key: _digest_of_content([path]) for key, path in _imports(file).items()},
        # A spin-up, or a built-in model's own first guess, makes the initial ensemble depend on the model.
        "model_starts": bool(initial.spin_up or not (initial.members or initial.first_guess)),
    }


@dataclass(frozen=True)
class Change:
    """A changed input. If it is `structural`, new cycles could not go on from the stored ones."""

    what: str
    first_cycle: int
    structural: bool = False
    detail: str = ""


def window_change(before: Window, after: Window) -> str | None:
    """Say how a cycle's usable observations differ, or return None. The others change no result."""
    differences = []
    for name in sorted({*before.source.tolist(), *after.source.tolist()}):
        was, now = (each.take(each.source == name) for each in (before, after))
        if len(was) == len(now) and now.named and not was.named:
            # A release that read no names took equal rows of different stations for duplicates.
            now = now.take(was.status != Status.DUPLICATE)
        was, now = was.take(was.usable), now.take(now.usable)
        if len(was) != len(now):
            differences.append(f"'{name}' had {len(was):,} there, and now has {len(now):,}")
        elif len(was) and was.digest() != now.digest():
            differences.append(f"'{name}' has other values, errors, times or places there")
    return "; ".join(differences) or None


def _first_cycle(key: str, old: dict[str, Any], new: dict[str, Any]) -> int:
    """Return the first cycle that the setting or file under this key affects; 0 is the initial ensemble."""
    if key.startswith("observations."):
        sources = [each["sources"] for each in (old, new)]
        names = (name for each in sources for name in each if key.startswith(f"observations.{name}."))
        name = max(names, key=len)
        return min(each[name] for each in sources if name in each)
    if key == "impact" or key.startswith("impact."):
        return 2
    if re.fullmatch(r"analysis.*|parameters\..*\.keep_spread|state\..*\.transform", key):
        return 1
    if key.startswith(("model", "twin.options", "twin.noise")):
        return 0 if new["model_starts"] else 1
    return 0


def find_changes(
    old: dict[str, Any], new: dict[str, Any], finished: int, compare: Callable[[int], str | None]
) -> list[Change]:
    """Return the changes between two fingerprints that affect a cycle up to `finished`, earliest first.

    `compare(cycle)` gives that cycle's `window_change`. It is called only where the digests differ.
    """

    def differing(part: str) -> list[str]:
        # A folder of an earlier release may lack a part, which then counts as unchanged.
        before = old.get(part, new[part])
        return [key for key in before | new[part] if before.get(key) != new[part].get(key)]

    changes = [Change(f"{key} has changed", 0, structural=True) for key in differing("structure")]
    for key in (key for key in differing("settings") if key not in new["structure"]):
        before, after = (each["settings"].get(key, "not set") for each in (old, new))
        changes.append(Change(f"{key} was {before}, and is now {after}", _first_cycle(key, old, new)))
    for key in differing("files") + differing("imports"):
        changes.append(Change(f"the content of {key} has changed", _first_cycle(key, old, new)))
    pairs = enumerate(zip(old["windows"][: finished + 1], new["windows"], strict=False))
    for cycle in (cycle for cycle, (before, after) in pairs if cycle and before != after):
        if detail := compare(cycle):
            changes.append(Change("the observations have changed", cycle, detail=detail))
            break
    for name in old["forcing"] | new["forcing"]:
        was, now = (each["forcing"].get(name) for each in (old, new))
        # A forcing that was added or removed is compared with empty digests. That of cycle 0 is empty too if
        # there is no spin-up, so that the change then affects cycle 1 first.
        pairs = enumerate(zip(was or repeat(""), now or repeat(""), strict=False))
        if cycles := [cycle for cycle, (before, after) in pairs if before != after]:
            changes.append(Change(f"forcing.{name} has changed", cycles[0]))
    return sorted(
        (change for change in changes if change.first_cycle <= finished), key=lambda c: c.first_cycle
    )
