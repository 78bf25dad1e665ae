"""Finding the files that a config names."""

import glob
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from enkf_tasks.config.analysis import SchemeConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.config.state import FieldFileConfig
from enkf_tasks.errors import EnkfError


def find_files(patterns: Sequence[str], base: Path, key: str) -> list[Path]:
    """The files that match, each pattern's in natural order: mem2 comes before mem10."""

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
    """That of `file.py:function`. A module has none."""
    module = (code or "").rpartition(":")[0]
    return [module] if module.endswith(".py") else []


def field_patterns(config: Config) -> dict[str, list[str]]:
    """Those of forcing and parameters."""
    values = {f"parameters.{name}.mean": each.mean for name, each in config.parameters.items()}
    values |= {
        f"twin.parameters.{name}": v for name, v in (config.twin.parameters if config.twin else {}).items()
    }
    patterns = {key: [value.file] for key, value in values.items() if isinstance(value, FieldFileConfig)}
    return patterns | {f"forcing.{name}.file": [each.file] for name, each in config.forcing.items()}


def file_patterns(config: Config) -> dict[str, list[str]]:
    """By key, all but the files of a command, which are found from its words."""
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
        if each.correlation and each.correlation.file:
            optional[f"observations.{name}.correlation.{each.correlation.kind}"] = [each.correlation.file]
    optional["analysis.scheme.python"] = _code_file(scheme.python) if isinstance(scheme, SchemeConfig) else []
    optional["analysis.static.files"] = static.files if static else []
    return patterns | {key: each for key, each in optional.items() if each}


def one_file(files: Mapping[str, list[Path]], key: str) -> Path:
    if len(files[key]) > 1:
        raise EnkfError(f"{key} matches {len(files[key])} files. Name one, or join them into one.")
    return files[key][0]
