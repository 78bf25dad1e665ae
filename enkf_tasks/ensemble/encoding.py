"""Opening NetCDF files, and turning their stored numbers into values and back."""

import math
import mmap
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import netCDF4
import numpy as np

from enkf_tasks.errors import EnkfError

_SMALL = 2**19


def _padded(size: int) -> int:
    return -(-size // 4) * 4


def _classic_size(dataset: netCDF4.Dataset) -> int:
    """The size that a NetCDF-3 file has at least, from its header (NetCDF User's Guide, file format)."""
    count = 8 if dataset.data_model == "NETCDF3_64BIT_DATA" else 4
    offset = 4 if dataset.data_model == "NETCDF3_CLASSIC" else 8

    def named(name: str) -> int:
        return count + _padded(len(name.encode()))

    def attributes(owner: Any) -> int:
        values = {name: owner.getncattr(name) for name in owner.ncattrs()}
        sizes = {name: len(v) if isinstance(v, str) else np.asarray(v).nbytes for name, v in values.items()}
        return 4 + count + sum(named(name) + 4 + count + _padded(size) for name, size in sizes.items())

    size = 4 + count + 2 * (4 + count) + sum(named(name) + count for name in dataset.dimensions)
    for name, variable in dataset.variables.items():
        size += named(name) + count * (variable.ndim + 2) + attributes(variable) + 4 + offset
        size += math.prod(variable.shape) * variable.dtype.itemsize
    return size + attributes(dataset)


def open_mapped(path: str) -> netCDF4.Dataset:
    """To look at a header. Given a path, the library first reads 4 MB, which takes most of its time."""
    with suppress(OSError, ValueError), open(path, "rb", buffering=0) as file:
        if os.fstat(file.fileno()).st_size > _SMALL and file.read(4) == b"\x89HDF":
            return netCDF4.Dataset(path, memory=mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ))
    return netCDF4.Dataset(path)


def open_input(path: str, mapped: bool = False) -> netCDF4.Dataset:
    """Open a user's file to read, refusing one that is cut short: NetCDF-3 would pad it with zeros."""
    try:
        # What is read through a map counts as memory, so only files whose headers are wanted are `mapped`.
        dataset = open_mapped(path) if mapped else netCDF4.Dataset(path)
    except (OSError, UnicodeError) as error:
        raise EnkfError(
            f"{path} cannot be read as NetCDF ({getattr(error, 'strerror', 'a name in it is damaged')})."
            " Check that it is whole and is a NetCDF file."
        ) from None
    if dataset.data_model.startswith("NETCDF3") and os.path.getsize(path) < _classic_size(dataset):
        dataset.close()
        raise EnkfError(f"{path} is truncated: it is shorter than its header says. Write or copy it again.")
    return dataset


@dataclass(frozen=True)
class Encoding:
    """One variable's packing and missing values. `valid_range` is often stale, and is not consulted."""

    dtype: np.dtype
    scale: float
    offset: float
    missing: tuple[Any, ...]
    declares_nan: bool

    @classmethod
    def of(cls, variable: Any) -> "Encoding":
        """Also switches off the library's own decoding, which does consult `valid_range`."""
        variable.set_auto_maskandscale(False)
        attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
        stored = np.dtype(variable.dtype).newbyteorder("=")
        unsigned = stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
        dtype = np.dtype(f"u{stored.itemsize}") if unsigned else stored
        markers = [
            *np.ravel(attributes.get("_FillValue", [])),
            *np.ravel(attributes.get("missing_value", [])),
        ]
        if "_FillValue" not in attributes and stored.itemsize > 1:
            markers.append(netCDF4.default_fillvals[stored.str[1:]])
        with np.errstate(invalid="ignore", over="ignore"):
            numbers = np.array(markers, dtype=float)
            missing = tuple(numbers[~np.isnan(numbers)].astype(stored).astype(dtype))
        scale, offset = (
            np.ravel(attributes.get(*pair))[0] for pair in (("scale_factor", 1), ("add_offset", 0))
        )
        return cls(dtype, float(scale), float(offset), missing, bool(np.isnan(numbers).any()))

    @property
    def is_float32(self) -> bool:
        """Whether float32 holds every value exactly."""
        return self.dtype == np.float32 and (self.scale, self.offset) == (1, 0)

    def decode(self, raw: np.ndarray, out: np.ndarray | None = None, complete: bool = False) -> np.ndarray:
        """The values, NaN where missing: as float64, or in `out`, which may be `raw` itself.

        Of values that are known to be `complete`, none is looked at for a mark.
        """
        raw = np.asarray(raw).astype(self.dtype, copy=False)
        gaps = [] if complete else [gap for marker in self.missing if (gap := raw == marker).any()]
        values = np.empty(raw.shape) if out is None else out
        if values is not raw:
            values[...] = raw
        if (self.scale, self.offset) != (1, 0):
            values *= self.scale
            values += self.offset
        for gap in gaps:
            np.copyto(values, np.nan, where=gap)
        return values

    def encode(
        self, values: np.ndarray, bounds: Sequence[float | None] = (None, None)
    ) -> tuple[np.ndarray, int]:
        """Stored numbers, and how many values lay beyond what they can hold and were brought to its edge."""
        if (self.scale, self.offset) != (1, 0):
            values = (np.asarray(values, float) - self.offset) / self.scale
        if self.dtype.kind == "f":
            return values.astype(self.dtype, copy=False), 0
        low, high = np.iinfo(self.dtype).min, np.iinfo(self.dtype).max
        whole = np.rint(np.nan_to_num(values))
        # Rounding must not carry a value over its bounds.
        for bound, inwards in zip(bounds, np.sign([self.scale, -self.scale]), strict=True):
            if bound is not None:
                whole = whole + inwards * (
                    inwards * np.sign(self.scale) * (whole * self.scale + self.offset - bound) < 0
                )
        packed = np.clip(whole, low, high)
        # A value must not land on a missing value, and so turn into land.
        towards = np.where(packed > (low + high) / 2, -1, 1)
        while (taken := np.isin(packed, self.missing)).any():
            packed = packed + taken * towards
        return packed.astype(self.dtype), int(((packed != whole) & ~np.isnan(values)).sum())
