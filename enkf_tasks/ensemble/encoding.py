"""Turning the numbers that a file stores into values and back, by the CF conventions."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import netCDF4
import numpy as np

from enkf_tasks.errors import EnkfError

FILL_SET_ASIDE = "_FillAside"
"""What `_FillValue` is called while it is hidden from the library. The same length moves no data."""

# Some files give a number as text, spelt as in CDL (-1.e+34f) or in Fortran (1.0D+20).
_NUMBER_AS_TEXT = re.compile(r"\s*([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?|nan))([fdsl]?)\s*", re.I)


def _meanings(marker: Any) -> list[float]:
    """Return the numbers for which a missing value may stand. A word such as "N/A" stands for none.

    A whole number stays one, since float64 cannot tell the largest 64-bit integers apart.
    """
    if isinstance(marker, np.integer):
        return [int(marker)]
    if isinstance(marker, np.float32):
        # Among float64 values, 1e20 in single precision may have been widened, or may be 1e20 itself.
        return [float(marker), float(str(marker))]
    if isinstance(marker, str | bytes):
        text = marker if isinstance(marker, str) else marker.decode(errors="replace")
        if match := _NUMBER_AS_TEXT.fullmatch(text):
            if re.fullmatch(r"[-+]?\d+", match[1]):
                return [int(match[1])]
            number = float(match[1].lower().replace("d", "e"))
            with np.errstate(over="ignore"):
                return [number, float(np.float32(number))] if match[2] in ("f", "F") else [number]
    try:
        return [float(marker)]
    except (ValueError, TypeError):
        return []


def _as_stored(marker: float, stored: np.dtype, dtype: np.dtype) -> Any:
    """Return a missing value in the type `dtype`, or None if no number of the type `stored` can equal it.

    The two types differ for `_Unsigned` integers, whose missing value may be given in either.
    """
    if dtype.kind == "f":
        with np.errstate(over="ignore", under="ignore"):
            held = dtype.type(marker)
        is_lost = math.isnan(marker) or np.isinf(held) != math.isinf(marker) or (held == 0) != (marker == 0)
        return None if is_lost else held
    if dtype.kind not in "iu" or not math.isfinite(marker) or marker != int(marker):
        return None
    for each in (dtype, stored):
        if np.iinfo(each).min <= int(marker) <= np.iinfo(each).max:
            return each.type(int(marker)).astype(dtype)
    return None


def _packing(attributes: Mapping[str, Any], name: str, default: float) -> float:
    """Return `scale_factor` or `add_offset` as a number."""
    try:
        return float(np.ravel(attributes.get(name, default))[0])
    except (ValueError, TypeError, IndexError):
        raise EnkfError(
            f"the attribute {name} is '{attributes[name]}', which is not a number. Correct or remove it."
        ) from None


@dataclass(frozen=True)
class Encoding:
    """One variable's packing and missing values. `valid_range` is often stale, and is not consulted.

    A value is `scale` times the stored number plus `offset`. `declares_nan` tells whether the file names NaN
    as its missing value; if it does not, NaN may be the trace of a model run that failed. A missing value
    that the stored type cannot hold, such as NaN or 1e20 for a short integer, marks nothing.
    """

    dtype: np.dtype
    scale: float = 1.0
    offset: float = 0.0
    missing: tuple[Any, ...] = ()
    declares_nan: bool = False

    @classmethod
    def from_attributes(
        cls, stored: np.dtype, attributes: Mapping[str, Any], default_fill: float | None = None
    ) -> "Encoding":
        """Return the encoding of numbers that are stored in this type and with these attributes."""
        stored = np.dtype(stored).newbyteorder("=")
        unsigned = stored.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true"
        dtype = np.dtype(f"u{stored.itemsize}") if unsigned else stored
        markers = [
            number
            for name in ("_FillValue", "missing_value")
            for marker in np.ravel(attributes.get(name, []))
            for number in _meanings(marker)
        ]
        if default_fill is not None and "_FillValue" not in attributes:
            markers.append(default_fill)
        held = (_as_stored(marker, stored, dtype) for marker in markers)
        missing = tuple(dict.fromkeys(each for each in held if each is not None))
        scale, offset = _packing(attributes, "scale_factor", 1), _packing(attributes, "add_offset", 0)
        return cls(dtype, scale, offset, missing, any(map(math.isnan, markers)))

    @classmethod
    def of(cls, variable: Any) -> "Encoding":
        """Return the encoding of a NetCDF variable, which has a default fill value if it names none.

        This also switches off the library's own decoding of the variable, which does consult `valid_range`.
        """
        variable.set_auto_maskandscale(False)
        attributes = {name: variable.getncattr(name) for name in variable.ncattrs()}
        if FILL_SET_ASIDE in attributes:
            attributes["_FillValue"] = attributes[FILL_SET_ASIDE]
        stored = np.dtype(variable.dtype)
        default_fill: Any = netCDF4.default_fillvals[stored.str[1:]] if stored.itemsize > 1 else None
        try:
            return cls.from_attributes(stored, attributes, default_fill)
        except EnkfError as error:
            raise EnkfError(f"{variable.group().filepath()}: in '{variable.name}', {error}") from None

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
