"""Recognising files that hold only a tile of a model's domain, so that they never pass for members."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.ensemble.netcdf import is_netcdf, open_input
from enkf_tasks.errors import EnkfError

_TILE_IN_NAME = re.compile(r"(?<![a-z])tile[_-]?([0-9]+)")


def _whole_numbers(owner: Any, attribute: str) -> list[int]:
    values = np.ravel(owner.getncattr(attribute) if attribute in owner.ncattrs() else [])
    return values.tolist() if values.dtype.kind in "iu" else []


def _sign_of_a_tile(dataset: Any) -> tuple[str, str] | None:
    """Return the attribute which shows that a file is one process's tile, and a way to get whole files.

    Some tools leave such attributes in the file that they have joined, so the sizes must bear them out.
    """
    sizes = {name: len(dimension) for name, dimension in dataset.dimensions.items()}
    by_fms = "Join each member's tiles with mppnccombine, or run the model with an I/O layout of 1, 1"
    extents = {n: _whole_numbers(dataset[n], "domain_decomposition") for n in sizes if n in dataset.variables}
    extents = {name: each for name, each in extents.items() if len(each) == 4}
    if any(sizes[name] <= last - first for name, (first, last, *_) in extents.items()):
        return "domain_decomposition", by_fms
    if not extents and max(_whole_numbers(dataset, "NumFilesInSet"), default=0) > 1:
        return "NumFilesInSet", by_fms
    local, whole = (_whole_numbers(dataset, f"DOMAIN_size_{extent}") for extent in ("local", "global"))
    if (
        local
        and local != whole
        and set(local) <= set(sizes.values())
        and not set(whole) <= set(sizes.values())
    ):
        return "DOMAIN_size_local", "Join each member's tiles with rebuild_nemo"
    for side in ("WEST-EAST", "SOUTH-NORTH"):
        names = (f"{side}_PATCH_START_UNSTAG", f"{side}_PATCH_END_UNSTAG", f"{side}_GRID_DIMENSION")
        if len(numbers := [n for name in names for n in _whole_numbers(dataset, name)]) == 3:
            first, last, edges = numbers
            if sizes.get(side.lower().replace("-", "_")) == last - first + 1 < edges - 1:
                return names[1], "Run the model with io_form_restart = 2, or join each member's tiles"
    if len(partition := _whole_numbers(dataset, "partition")) == 4 and partition[1] > 1:
        return "partition", "Join each member's tiles with ncjoin"
    return None


def refuse_tiles(paths: Sequence[Path], key: str) -> None:
    """Refuse files with the same variables if they are tiles, by their names or by the first's attributes."""
    by_tile = {
        tuple(tiles): path for path in paths[::-1] if (tiles := _TILE_IN_NAME.findall(str(path).lower()))
    }
    if len(by_tile) > 1:
        one, other = (by_tile[tiles] for tiles in sorted(by_tile)[:2])
        raise EnkfError(
            f"{key}: by their names, {one} and {other} are different tiles of a domain, and not members. Join"
            " each member's tiles into one file along a new dimension, with the longitude and latitude of"
            " every cell. If they are members, rename them."
        )
    if not is_netcdf(paths[0]):
        return
    with open_input(str(paths[0]), mapped=True) as dataset:
        found = _sign_of_a_tile(dataset)
    if found:
        attribute, way_out = found
        raise EnkfError(
            f"{key}: {paths[0]} is only one tile of the domain, as its attribute {attribute} shows, and a"
            f" member must be whole. {way_out}."
        )
