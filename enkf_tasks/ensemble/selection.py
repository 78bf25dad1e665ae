"""Finding the state in a user's file: variables in groups, without their ghost cells and other records."""

from collections.abc import Iterator, Sequence
from typing import Any

import netCDF4
import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import Cut


def walk(group: Any) -> Iterator[tuple[str, Any]]:
    """Every variable with its path, a group's own before those of its subgroups."""
    for name, variable in group.variables.items():
        yield f"{group.path}/{name}".lstrip("/"), variable
    for child in group.groups.values():
        yield from walk(child)


def find_variable(dataset: netCDF4.Dataset, name: str) -> str | None:
    """The path of a variable, given as such or by a name that only one group has."""
    if name in dataset.variables:
        return name
    paths = [path for path, _ in walk(dataset)]
    if name.lstrip("/") in paths:
        return name.lstrip("/")
    found = [path for path in paths if path.endswith(f"/{name}")]
    if len(found) > 1:
        raise EnkfError(
            f"{dataset.filepath()} has '{name}' in several groups: {', '.join(found)}. Give its whole path;"
            f" for a state variable, as its `name`."
        )
    return found[0] if found else None


def _record(cut: Cut, variable: Any, size: int) -> int:
    assert cut.index is not None
    root = group = variable.group()
    while root.parent:
        root = root.parent
    index, where = cut.index, f"grid.select.{cut.dimension}: {root.filepath()}"
    if cut.counter:
        path = None if cut.counter in group.variables else find_variable(root, cut.counter)
        counter = root[path] if path else group.variables.get(cut.counter)
        value = np.ravel(np.asarray(counter[...])) if counter is not None else np.empty(0)
        if value.size != 1 or value.dtype.kind not in "iuf" or value[0] % 1 != 0:
            raise EnkfError(f"{where} has no variable '{cut.counter}' that holds one whole number. Name one.")
        index += int(value[0])
    if not (0 if cut.counter else -size) <= index < size:
        raise EnkfError(
            f"{where} has records 0 to {size - 1} along it, and record {index} is asked for."
            + (f" If '{cut.counter}' counts from 1, write '{cut.counter} - 1'." if cut.counter else "")
        )
    return index % size


def state_parts(variable: Any, dimensions: Sequence[str], cuts: Sequence[Cut]) -> dict[str, range | int]:
    """Along each of a NetCDF variable's `dimensions`, the cells that are state, or the one record."""
    parts: dict[str, range | int] = {}
    for name, size in zip(dimensions, variable.shape, strict=True):
        cut = next((cut for cut in cuts if cut.dimension == name), Cut(name))
        if cut.index is not None:
            parts[name] = _record(cut, variable, size)
        elif any(cut.ghosts) and sum(cut.ghosts) >= size:
            raise EnkfError(
                f"grid.ghost_cells.{name}: '{variable.name}' has only {size} cells along it. Give fewer."
            )
        else:
            parts[name] = range(cut.ghosts[0], size - cut.ghosts[1])
    return parts


def as_key(parts: dict[str, range | int]) -> Any:
    return tuple(slice(p.start, p.stop) if isinstance(p, range) else p for p in parts.values()) or ...
