"""Listing what a user's file holds."""

from functools import partial
from typing import Any

import netCDF4
import numpy as np

from enkf_tasks.grids.catalogue import Catalogue, Entry
from enkf_tasks.storage.encoding import Encoding


def _values(variable: Any) -> np.ndarray:
    """In the file's own type where that loses nothing, since coordinates are written out again."""
    encoding = Encoding.of(variable)
    raw = np.asarray(variable[...])
    values = encoding.decode(raw)
    return raw if np.array_equal(raw, values) else values


def catalogue(dataset: netCDF4.Dataset) -> Catalogue:
    entries = {
        name: Entry(name, each.dimensions, dict(each.__dict__), partial(_values, each))
        for name, each in dataset.variables.items()
        if not each.dimensions or np.issubdtype(each.dtype, np.number)
    }
    sizes = {name: len(each) for name, each in dataset.dimensions.items()}
    unlimited = frozenset(name for name, each in dataset.dimensions.items() if each.isunlimited())
    return Catalogue(dataset.filepath(), sizes, unlimited, entries)
