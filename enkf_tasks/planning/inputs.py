"""Finding the files that a config names, and which of them make up each member."""

import glob
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from enkf_tasks.config.analysis import SchemeConfig
from enkf_tasks.config.random_fields import FieldFileConfig, RandomFieldConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.config.state import MemberTableConfig
from enkf_tasks.ensemble import read_header, recognise
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.plan import FileFormat
from enkf_tasks.planning.formats import format_code
from enkf_tasks.planning.tiles import refuse_tiles


def find_files(patterns: Sequence[str], base: Path, key: str) -> list[Path]:
    """Return the files that match, each pattern's in natural order: mem2 comes before mem10."""

    def natural(name: str) -> list[int | str]:
        return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]

    found: dict[Path, None] = {}
    for pattern in (str(Path(pattern).expanduser()) for pattern in patterns):
        names = [pattern] if (base / pattern).is_file() else glob.glob(pattern, root_dir=base, recursive=True)
        files = [base / name for name in sorted(names, key=natural) if (base / name).is_file()]
        if not files:
            raise EnkfError(f"{key}: no file matches '{pattern}'. Paths are relative to {base}.")
        found |= dict.fromkeys(files)
    return list(found)


def _code_file(code: str | None) -> list[str]:
    """Return the file in `file.py:function`, or nothing for `module:function`."""
    module = (code or "").rpartition(":")[0]
    return [module] if module.endswith(".py") else []


def field_patterns(config: Config) -> dict[str, list[str]]:
    """Return the files of the parameters, the forcing and the random fields, by the config's keys."""
    values = {
        f"parameters.{name}.{word}": getattr(each, word)
        for name, each in config.parameters.items()
        for word in ("mean", "zones", "table")
    }
    values |= {
        f"twin.parameters.{name}": v for name, v in (config.twin.parameters if config.twin else {}).items()
    }
    random: dict[str, RandomFieldConfig] = {f"noise.{name}": each for name, each in config.noise.items()}
    random |= {f"ensemble.perturb.{name}": each for name, each in config.ensemble.perturb.items()}
    random |= {f"parameters.{name}": each for name, each in config.parameters.items()}
    random |= {f"forcing.{name}.noise": each.noise for name, each in config.forcing.items() if each.noise}
    values |= {f"{key}.std": each.std for key, each in random.items()}
    patterns = {k: [v.file] for k, v in values.items() if isinstance(v, FieldFileConfig | MemberTableConfig)}
    patterns |= {f"{key}.archive.files": each.archive.files for key, each in random.items() if each.archive}
    patterns |= {
        f"forcing.{n}.forecast.files": f.forecast.files for n, f in config.forcing.items() if f.forecast
    }
    return patterns | {f"forcing.{name}.file": [each.file] for name, each in config.forcing.items()}


def file_patterns(config: Config) -> dict[str, list[str]]:
    """Return the patterns of all input files by their keys, except those that a command model names."""
    sources, scheme, static = config.observations, config.analysis.scheme, config.analysis.static
    patterns = {
        "ensemble.members": config.ensemble.members,
        "ensemble.first_guess": config.ensemble.first_guess,
        "grid.file": [config.grid.file] if config.grid.file else [],
        "twin.initial": config.twin.initial if config.twin else [],
        "model.python": _code_file(config.model.python if config.model else None),
    }
    patterns |= {f"observations.{name}.files": source.files for name, source in sources.items()}
    patterns |= field_patterns(config)
    optional = {f"observations.{name}.operator": _code_file(each.operator) for name, each in sources.items()}
    for name, each in sources.items():
        optional[f"observations.{name}.reader"] = _code_file(each.reader)
        optional[f"observations.{name}.stations"] = [each.stations.file] if each.stations else []
        if each.correlation and each.correlation.file:
            optional[f"observations.{name}.correlation.{each.correlation.kind}"] = [each.correlation.file]
    optional["analysis.scheme.python"] = _code_file(scheme.python) if isinstance(scheme, SchemeConfig) else []
    optional["analysis.static.files"] = static.files if static else []
    optional |= {key: _code_file(code) for key, code in format_code(config).items()}
    optional |= {
        f"parameters.{name}.file": [each.file] for name, each in config.parameters.items() if each.file
    }
    return patterns | {key: each for key, each in optional.items() if each}


def one_file(files: Mapping[str, list[Path]], key: str) -> Path:
    """Return the file of a key that takes only one."""
    if len(files[key]) > 1:
        raise EnkfError(f"{key} matches {len(files[key])} files. Name one, or join them into one.")
    return files[key][0]


def _held(
    path: Path, names: Mapping[str, str], carried: bool, described: FileFormat | None
) -> tuple[frozenset[str], list[str]]:
    """Return the state variables that a file holds, and the names of all its variables."""
    if carried and not described and not recognise(path):
        return frozenset(), []
    with read_header(path, described) as header:
        held = frozenset(variable for variable, name in names.items() if header.find(name))
        return held, list(header.variables)


def _numbers(paths: Sequence[Path]) -> list[int] | None:
    """Return the number in each file's name, if exactly one number tells the names apart."""
    found = [[int(digits) for digits in re.findall(r"[0-9]+", str(path))] for path in paths]
    if len({len(each) for each in found}) > 1:
        return None
    varying = {column for column in zip(*found, strict=True) if len(set(column)) > 1}
    return list(varying.pop()) if len(varying) == 1 else None


def group_files(
    paths: Sequence[Path],
    names: Mapping[str, str],
    key: str,
    carried: bool,
    unreadable: Problems,
    formats: Mapping[Path, FileFormat] | None = None,
) -> list[tuple[Path, ...]]:
    """Return the files of each member.

    Files that hold the same state variables are of one kind, and each member has one of every kind, in order.
    `names` gives the files' name for each state variable. With `carried`, a file may hold none of them and be
    carried along for a command model; its name then tells its kind. Where each member is one file, those that
    cannot be read are left out and reported to `unreadable`, so that the rest can still be checked.
    `formats` has the format of each file that does not show its own.
    """
    kinds: dict[frozenset[str] | str, list[Path]] = {}
    known, problems = [], Problems()
    for path in paths:
        with problems.gathering():
            held, everything = _held(path, names, carried, (formats or {}).get(path))
            kind = held or (re.sub(r"[0-9]+", "", path.name) if key == "ensemble.members" else path.name)
            if kind not in kinds:
                known += everything
            kinds.setdefault(kind, []).append(path)
    if list(kinds) != [frozenset(names)]:
        problems.raise_any()
    elif problems:
        unreadable.add(str(problems.error()))
        problems = Problems()
    for variable, name in names.items():
        holders = [
            files[0] for kind, files in kinds.items() if not isinstance(kind, str) and variable in kind
        ]
        if not holders:
            problems.add(f"state: {paths[0]} has no variable '{name}'. {suggest(name, known)}")
        elif len(holders) > 1:
            problems.add(
                f"{key}: {holders[0]} and {holders[1]} both hold '{name}', and differ in which other"
                " state variables they hold. Every member needs each variable once."
            )
    problems.raise_any()
    if not carried and (idle := [files[0] for kind, files in kinds.items() if isinstance(kind, str)]):
        raise EnkfError(
            f"{key}: {idle[0]} holds no state variable. Narrow the pattern, so as to leave it out."
        )
    for kind, files in kinds.items():
        if not isinstance(kind, str):
            refuse_tiles(files, key)
    first, *rest = kinds.values()
    for files in rest:
        ours, theirs = _numbers(first), _numbers(files)
        if len(files) != len(first) or (ours and theirs and ours != theirs):
            raise EnkfError(
                f"{key}: the {len(first)} files like {first[0]} do not pair off with the {len(files)} like"
                f" {files[0]}. Each member needs one of each, with the same number in their names."
            )
    return list(zip(*kinds.values(), strict=True))
