"""Turning the numbers that a file stores into values and back, by the CF conventions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import netCDF4
import numpy as np


@dataclass(frozen=True)
class Encoding:
    """One variable's packing and missing values. `valid_range` is often stale, and is not consulted.

    A value is `scale` times the stored number plus `offset`. `declares_nan` tells whether the file names NaN
    as its missing value; if it does not, NaN may be the trace of a model run that failed.
    """

    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[Any, ...] = ()
    declares_nan: bool = False

    @classmethod
    def from_attributes(cls, stored: np.dtype, attributes: Mapping[str, Any]) -> "Encoding":
        """Return the encoding of numbers that are stored in this type and with these attributes."""
        stored = np.dtype(stored).newbyteorder("=")
        unsigned = stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
        dtype = np.dtype(f"u{stored.itemsize}") if unsigned else stored
        markers = [
            *np.ravel(attributes.get("_FillValue", [])),
            *np.ravel(attributes.get("missing_value", [])),
        ]
        with np.errstate(invalid="ignore", over="ignore"):
            numbers = np.array(markers, dtype=float)
            missing = tuple(numbers[~np.isnan(numbers)].astype(stored).astype(dtype))
        scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
        offset = float(np.ravel(attributes.get("add_offset", 0))[0])
        return cls(dtype, scale, offset, missing, bool(np.isnan(numbers).any()))

    @classmethod
    def of(cls, variable: Any) -> "Encoding":
        """Return the encoding of a NetCDF variable, which has a default fill value if it names none.

        This also switches off the library's own decoding of the variable, which does consult `valid_range`.
        """
        variable.set_auto_maskandscale(False)
        attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
        stored = np.dtype(variable.dtype)
        if "_FillValue" not in attributes and stored.itemsize > 1:
            declared = np.ravel(attributes.get("missing_value", []))
            attributes["missing_value"] = [*declared, netCDF4.default_fillvals[stored.str[1:]]]
        return cls.from_attributes(stored, attributes)

    @property
    def is_float32(self) -> bool:
        """Whether float32 holds every value exactly."""
        return self.dtype == np.float32 and (self.scale, self.offset) == (1, 0)

    def decode(self, raw: np.ndarray, out: np.ndarray | None = None, complete: bool = False) -> np.ndarray:
        """Return the values, with NaN where they are missing: as float64, or in `out`, which may be `raw`.

        If the values are known to be `complete`, no missing values are searched for.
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
        """Return the numbers to store, and how many values had to be clipped to the range of their type."""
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
        # A value must not be stored as a missing value, which would mask its cell.
        towards = np.where(packed > (low + high) / 2, -1, 1)
        while (taken := np.isin(packed, self.missing)).any():
            packed = packed + taken * towards
        return packed.astype(self.dtype), int(((packed != whole) & ~np.isnan(values)).sum())
