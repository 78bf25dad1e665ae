"""Colours that the colour-blind can tell apart, and fields as small pictures."""

import base64
import io
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from enkf_tasks.report.scales import Scale, linear

# Okabe and Ito's.
BLUE, ORANGE, GREEN, RED, PURPLE, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
BLACK, GREY, LAND = "#1c2630", "#8a939b", "#c9cdd1"
STAGES = {"free_run": GREY, "forecast": ORANGE, "analysis": BLUE, "reanalysis": GREEN}
SERIES = (BLUE, ORANGE, GREEN, PURPLE, SKY, RED, BLACK)

# Evenly spaced stops. Lightness runs one way along the first two, and both ways from the middle of the third.
VIRIDIS = ("#440154", "#472d7b", "#3b528b", "#2c728e", "#21918c", "#28ae80", "#5ec962", "#addc30", "#fde725")
AMBER = ("#fffbe6", "#fde9a9", "#fbc75d", "#f39a2b", "#d66b14", "#a3450d", "#5f2606")
BALANCE = ("#0b3a6b", "#2a6fb0", "#7fb3d5", "#cfe3ef", "#f7f7f7", "#f9d6c1", "#ec9775", "#c4413a", "#6f0a22")
# Six bits a pixel, which base64 makes one byte at most. The last index is for land.
_LEVELS = 63


@dataclass(frozen=True)
class Palette:
    stops: tuple[str, ...]
    scale: Scale

    @classmethod
    def of(cls, stops: tuple[str, ...], values: np.ndarray) -> "Palette":
        """The rarest extremes do not set the range."""
        known = values.ravel()[:: values.size // 100_000 * 2 + 1]
        known = known[np.abs(known) < 1e300]
        known = np.abs(known[known != 0]) if stops == BALANCE else known
        low, high = np.quantile(known, [0.002, 0.998]).tolist() if len(known) else (0.0, 1.0)
        return cls(stops, linear({BALANCE: -high, AMBER: 0.0}.get(stops, low), high, most=6))

    def colours(self, count: int) -> np.ndarray:
        """(count, 3), from the lowest to the highest."""
        stops = np.array([list(bytes.fromhex(stop[1:])) for stop in self.stops])
        at = np.linspace(0, len(stops) - 1, count)
        return (
            np.stack([np.interp(at, range(len(stops)), each) for each in stops.T], 1).round().astype(np.uint8)
        )

    def levels(self, values: np.ndarray, count: int) -> np.ndarray:
        """Each value's colour among `count`, and `count` itself for NaN."""
        levels = np.clip(self.scale.position(values) * count, 0, count - 1)
        return np.where(np.isnan(levels), count, levels).astype(np.uint8)

    @cached_property
    def _table(self) -> bytes:
        return self.colours(_LEVELS).tobytes() + bytes.fromhex(LAND[1:])

    def picture(self, values: np.ndarray) -> str:
        """The address of a PNG that holds itself. The first row of `values` is at the bottom."""
        from PIL import Image

        image, file = Image.fromarray(self.levels(values[::-1], _LEVELS)), io.BytesIO()
        image.putpalette(self._table)
        image.save(file, "png", compress_level=4)
        return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
