"""The attributes that new values make false, or that would make a library change those values.

A copy of a user's file loses them, for the variables that are written. `actual_range` is computed anew.
"""

import math
import re
from collections.abc import Iterable

import numpy as np

from enkf_tasks.ensemble.header import RawVariable
from enkf_tasks.parallel import chunks

ACTUAL_RANGE = "actual_range"

_MADE_FALSE = re.compile(
    # FMS and MOM6 stop at a restart variable whose checksum is wrong, and accept one that has none.
    r"checksum"
    # The rest say that the values are rounded. The NetCDF libraries would round an increment away to match.
    r"|least_significant_digit|_?Quantize\w+NumberOfSignificant(Digits|Bits)"
    r"|number_of_significant_(digits|bits)|quantization(_ns[bd])?"
)


def made_false(attributes: Iterable[str]) -> list[str]:
    """Return those of a variable's attributes that must be removed before it is written."""
    return [name for name in attributes if _MADE_FALSE.fullmatch(name)]


def actual_range(variable: RawVariable) -> np.ndarray | None:
    """Return the least and the greatest value in all records of a variable, or None if all are missing.

    As CF requires (section 2.5.1), they are unpacked, and have the type of the unpacked values.
    """
    encoding, shape = variable.encoding, variable.shape
    chunk = variable.chunk or [1] * len(shape)
    sides = chunks.widened(shape, chunk, range(len(shape)), chunks.CHUNK_VALUES // math.prod(chunk))
    extremes = []
    for block in chunks.cut(tuple(slice(0, size) for size in shape), sides):
        raw = variable.read(block or ...).astype(encoding.dtype, copy=False)
        if (present := raw[np.isfinite(encoding.decode(raw))]).size:
            extremes += [present.min(), present.max()]
    if not extremes:
        return None
    ends, attributes = np.array([min(extremes), max(extremes)]), variable.attributes
    if not (packing := [attributes[name] for name in ("scale_factor", "add_offset") if name in attributes]):
        return ends.astype(variable.dtype.newbyteorder("="))
    # The arithmetic is in the type of the packing attributes, as a reader's is.
    is_single = all(np.asarray(each).dtype == np.float32 for each in packing)
    unpacked: type = np.float32 if is_single else np.float64
    return np.sort(ends.astype(unpacked) * unpacked(encoding.scale) + unpacked(encoding.offset))
