"""The bias of a source, which is a parameter that its predictions add."""

from collections.abc import Mapping

import numpy as np

from enkf_tasks.grids.variable import Variable
from enkf_tasks.observations.window import Window


def bias_at(
    window: Window, bias: Variable, rows: np.ndarray, state: Mapping[str, np.ndarray], _: float
) -> np.ndarray:
    """Return each member's bias (members, rows) at some rows of its source. Its stations are sorted."""
    values = state[bias.name]
    if not bias.grid.axes:
        return np.repeat(values[:, None], len(rows), axis=1)
    stations = bias.grid.axes[0].labels
    assert stations is not None
    return values[:, np.searchsorted(stations, window.station[rows])]
