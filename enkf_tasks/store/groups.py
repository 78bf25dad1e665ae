"""The groups of variables that each have an X5 of their own, as a cycle's weights record them."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np


class Kind(StrEnum):
    """Where a group's X5 comes from. The words are stored."""

    AT_PLACES = "at_places"
    """It is stored at each place."""
    HELD = "held"
    """No observation may change the group."""
    BY_CORRELATION = "by_correlation"
    """It differs for each value, and is solved for when it is applied."""
    BY_CYCLE = "by_cycle"
    """The smoother's running product cannot hold it, so the later cycles must be taken one by one."""


@dataclass(frozen=True)
class Group:
    """Variables that the same `sources` update in the same way. `shared` is as in `Weights`."""

    variables: tuple[str, ...]
    sources: tuple[str, ...]
    kind: Kind
    shared: np.ndarray | None = None


def group_number(groups: Sequence[Group], variable: str) -> int:
    """Return the group of a variable. The first group also serves predictions that are of no variable."""
    return next((number for number, group in enumerate(groups) if variable in group.variables), 0)


def pack_groups(groups: Sequence[Group]) -> dict[str, Any]:
    """Return the arrays to store. Without groups there are none."""
    if not groups:
        return {}
    described = json.dumps([[group.variables, group.sources, group.kind] for group in groups])
    shared = {f"shared_{n}": group.shared for n, group in enumerate(groups) if group.shared is not None}
    return {"groups": described, **shared}


def unpack_groups(arrays: Mapping[str, np.ndarray]) -> tuple[Group, ...]:
    if "groups" not in arrays:
        return ()
    return tuple(
        Group(tuple(variables), tuple(sources), Kind(kind), arrays.get(f"shared_{number}"))
        for number, (variables, sources, kind) in enumerate(json.loads(str(arrays["groups"])))
    )
