"""A source as it was read, before it meets the grid."""

from dataclasses import dataclass, field

import numpy as np

from enkf_tasks.observations.window import Status


@dataclass(frozen=True)
class Records:
    """A source as read: one array per column, with `coordinates` by the name of the grid's axis.

    `unfit` marks, by reason, the rows that are left out although nothing in them is `missing`.
    """

    time: np.ndarray
    value: np.ndarray
    error: np.ndarray
    coordinates: dict[str, np.ndarray]
    missing: np.ndarray
    unfit: dict[Status, np.ndarray] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def left_out(self) -> dict[Status, np.ndarray]:
        """The rows that are unfit whatever the grid, by reason. The first reason that holds counts."""
        return {Status.MISSING: self.missing, **self.unfit}
