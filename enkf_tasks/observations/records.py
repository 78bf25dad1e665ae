"""A source as it was read, before it meets the grid."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from enkf_tasks.observations.window import Status


@dataclass(frozen=True)
class Records:
    """A source as read: one array per column, with `coordinates` by the name of the grid's axis."""

    time: np.ndarray
    value: np.ndarray
    error: np.ndarray
    coordinates: dict[str, np.ndarray]
    missing: np.ndarray

    def left_out(self) -> dict[Status, np.ndarray]:
        """The rows that are unfit whatever the grid, by reason. The first reason that holds counts."""
        columns = pd.DataFrame(
            {"time": self.time, "value": self.value} | {f"at {k}": v for k, v in self.coordinates.items()}
        )
        return {
            Status.MISSING: self.missing,
            Status.DUPLICATE: columns.duplicated().to_numpy() & np.isfinite(self.value),
        }
