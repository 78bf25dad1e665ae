"""One record at a time of a forcing in a NetCDF file."""

import netCDF4
import numpy as np

from enkf_tasks.settings.fields import InNetcdf
from enkf_tasks.storage.encoding import Encoding


def decode(encoding: Encoding, raw: np.ndarray, missing: tuple[float, ...]) -> np.ndarray:
    """With NaN also for the numbers that the config declares missing."""
    values = np.asarray(encoding.decode(np.asarray(raw)))
    for marker in missing:
        values[np.isclose(values, marker, rtol=1e-7, atol=0)] = np.nan
    return values


def _rolled(values: np.ndarray, layout: InNetcdf, way: int) -> np.ndarray:
    for axis, shift in enumerate(layout.shift):
        values = np.roll(values, way * shift, axis - len(layout.shift)) if shift else values
    return values


class StoredForcing:
    """Records come and go with the shape, and the order of cells, that the model sees."""

    def __init__(self, dataset: netCDF4.Dataset, layout: InNetcdf) -> None:
        self._stored, self._layout = dataset[layout.variable], layout
        self._encoding = Encoding.of(self._stored)

    def _key(self, row: int) -> tuple[object, ...]:
        return (*[slice(None)] * self._layout.time_axis, int(row), ...)

    def read(self, row: int) -> np.ndarray:
        layout = self._layout
        values = decode(self._encoding, self._stored[self._key(row)], layout.missing)
        return _rolled(
            np.flip(values, layout.reversed).transpose(layout.order).reshape(layout.shape), layout, 1
        )

    def write(self, row: int, values: np.ndarray) -> None:
        """Cells that are NaN stay as the file has them."""
        layout, old = self._layout, np.asarray(self._stored[self._key(row)])
        values = np.reshape(_rolled(values, layout, -1), [old.shape[axis] for axis in layout.order])
        values = np.flip(values.transpose(np.argsort(layout.order).tolist()), layout.reversed)
        raw, _ = self._encoding.encode(values)
        self._stored[self._key(row)] = np.where(np.isnan(values), old, raw.astype(old.dtype))
