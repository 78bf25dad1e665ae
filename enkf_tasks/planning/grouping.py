"""Which of the user's files make up each member."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from enkf_tasks.ensemble.encoding import open_input
from enkf_tasks.ensemble.netcdf import is_netcdf
from enkf_tasks.ensemble.selection import find_variable, walk
from enkf_tasks.errors import EnkfError, Problems, suggest


def may_hold_state(path: Path) -> bool:
    """A file that is only named like NetCDF counts too, so that a broken one is reported."""
    return is_netcdf(path) or path.suffix in (".nc", ".nc4", ".h5")


def _held(path: Path, names: Mapping[str, str], carried: bool) -> tuple[frozenset[str], list[str]]:
    """The state variables in a file, and the names of all its variables."""
    if carried and not may_hold_state(path):
        return frozenset(), []
    with open_input(str(path), mapped=True) as dataset:
        held = frozenset(variable for variable, name in names.items() if find_variable(dataset, name))
        return held, [name for name, _ in walk(dataset)]


def _numbers(paths: Sequence[Path]) -> list[int] | None:
    """The one number that tells the files' names apart, if there is such."""
    found = [[int(digits) for digits in re.findall(r"[0-9]+", str(path))] for path in paths]
    if len({len(each) for each in found}) > 1:
        return None
    varying = {column for column in zip(*found, strict=True) if len(set(column)) > 1}
    return list(varying.pop()) if len(varying) == 1 else None


def group_files(
    paths: Sequence[Path], names: Mapping[str, str], key: str, carried: bool, others: Problems
) -> list[tuple[Path, ...]]:
    """Files that hold the same variables are of one kind, and each member has one of every kind, in order.

    `names` gives the files' name for each state variable. With `carried`, files may hold none of them.
    Where each member is one file, those that cannot be read are left out, and told to `others`.
    """
    kinds: dict[frozenset[str] | str, list[Path]] = {}
    known, problems = [], Problems()
    for path in paths:
        with problems.gathering():
            held, everything = _held(path, names, carried)
            kind = held or (path.name if key != "ensemble.members" else re.sub(r"[0-9]+", "", path.name))
            kinds.setdefault(kind, []).append(path)
            known += everything if len(kinds[kind]) == 1 else []
    if list(kinds) != [frozenset(names)]:
        problems.raise_any()
    elif problems:
        others.add(str(problems.error()))
        problems = Problems()
    for variable, name in names.items():
        holders = [
            files[0] for kind, files in kinds.items() if not isinstance(kind, str) and variable in kind
        ]
        with problems.gathering():
            if not holders:
                raise EnkfError(f"state: {paths[0]} has no variable '{name}'. {suggest(name, known)}")
            if len(holders) > 1:
                raise EnkfError(
                    f"{key}: {holders[0]} and {holders[1]} both hold '{name}', and differ in which other"
                    " state variables they hold. Every member needs each variable once."
                )
    problems.raise_any()
    if not carried and (idle := [files[0] for kind, files in kinds.items() if isinstance(kind, str)]):
        raise EnkfError(
            f"{key}: {idle[0]} holds no state variable. Narrow the pattern, so as to leave it out."
        )
    first, *rest = kinds.values()
    for files in rest:
        ours, theirs = _numbers(first), _numbers(files)
        if len(files) != len(first) or (ours and theirs and ours != theirs):
            raise EnkfError(
                f"{key}: the {len(first)} files like {first[0]} do not pair off with the {len(files)} like"
                f" {files[0]}. Each member needs one of each, with the same number in their names."
            )
    return list(zip(*kinds.values(), strict=True))
