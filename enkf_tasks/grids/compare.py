"""Whether two files are on one grid."""

import numpy as np

from enkf_tasks.grids.grid import Grid


def difference(expected: Grid, found: Grid) -> str | None:
    if dict(zip(expected.dimensions, expected.shape, strict=True)) != {a.name: a.size for a in found.axes}:
        return (
            f"dimensions {found.dimensions} of size {found.shape}, not {expected.dimensions} of"
            f" {expected.shape}"
        )
    others = {axis.name: axis.values for axis in found.axes}
    for axis in expected.axes:
        values = axis.values
        cell = np.abs(np.diff(values)).min() if axis.size > 1 else abs(values[0]) / 100
        if not np.allclose(values, others[axis.name], rtol=2e-7, atol=1e-3 * cell):
            return f"other values of the coordinate '{axis.name}'"
    return None
