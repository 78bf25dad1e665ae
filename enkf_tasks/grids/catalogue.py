"""What a user's file holds, in the plain terms that finding a grid needs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Entry:
    """A numeric variable, or a marker such as a grid mapping. `read` unpacks it, with NaN where missing.

    A state variable goes by the config's name, and may have another `in_file`. Its `position` names the two
    coordinates that the config gives it.
    """

    name: str
    dimensions: tuple[str, ...]
    attributes: dict[str, Any]
    read: Callable[[], np.ndarray]
    in_file: str = ""
    position: tuple[str, ...] = ()


@dataclass(frozen=True)
class Catalogue:
    """A member's file with its groups flattened, its ghost cells cut off, and `grid.file` merged in."""

    path: str
    sizes: dict[str, int]
    unlimited: frozenset[str]
    entries: dict[str, Entry]
