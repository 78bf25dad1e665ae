"""The files of the analysis benchmarks."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import yaml
from measuring import ENKF, Cost, clear, measure

ERROR = 0.5


@dataclass(frozen=True)
class Ocean:
    """A one-degree globe of float32 fields with a spread of 1, observed at the surface. The Local case."""

    members: int = 48
    levels: int = 20
    observations: int = 50_000
    rows: int = 160
    compressed: bool = False
    variables = ("temp", "salt")

    @property
    def axes(self) -> dict[str, np.ndarray]:
        lat = np.arange(self.rows) - (self.rows - 1) / 2
        return {"depth": 5 + 10.0 * np.arange(self.levels), "lat": lat, "lon": np.arange(360) + 0.5}

    def field(self, member: int, variable: str) -> np.ndarray:
        """Correlated over about five cells, and from level to level. Member 0 is the truth."""
        random = np.random.default_rng([member, self.variables.index(variable)])
        k2 = np.fft.fftfreq(self.rows)[:, None] ** 2 + np.fft.rfftfreq(360) ** 2
        white = np.fft.rfft2(random.standard_normal((2, self.rows, 360)))
        two = np.fft.irfft2(white * np.exp(-k2 * (5 * np.pi) ** 2 / 2))
        two = (two / two.std()).astype("f4")
        turn = np.linspace(0, 2, self.levels, dtype="f4")[:, None, None]
        return 15 + np.cos(turn) * two[0] + np.sin(turn) * two[1]

    def files(self, member: int) -> list[str]:
        return [f"ens/mem{member:03d}_{variable}.nc" for variable in self.variables]

    def write(self, folder: Path) -> None:
        """A file for each member and variable, which is what EnKF-C reads."""
        (folder / "ens").mkdir(parents=True)
        for member in range(1, self.members + 1):
            for variable, name in zip(self.variables, self.files(member), strict=True):
                with netCDF4.Dataset(folder / name, "w") as file:
                    define_axes(file, self.axes)
                    stored = file.createVariable(variable, "f4", tuple(self.axes), self.compressed and "zlib")
                    stored[:] = self.field(member, variable)
        self.observe(folder)

    def observe(self, folder: Path) -> None:
        """Spread evenly over the sphere."""
        from scipy.ndimage import map_coordinates

        random, count, edge = np.random.default_rng(0), self.observations, self.axes["lat"][-1]
        lat = np.degrees(np.arcsin(random.uniform(-1, 1, count) * np.sin(np.radians(edge - 0.01))))
        lon = random.uniform(0, 360, count)
        true = map_coordinates(self.field(0, "temp")[0], [lat + edge, lon - 0.5], order=1, mode="grid-wrap")
        value = true + ERROR * random.standard_normal(count)
        write_observations(folder, {"lon": lon, "lat": lat, "depth": np.full(count, 5.0), "value": value})

    def config(self, scheme: str = "sqrt", spacing: str = "grid", **analysis: Any) -> dict[str, Any]:
        localisation = {"radius": "1000 km", "taper": "gaspari_cohn_squared", "spacing": spacing}
        return {
            "state": list(self.variables),
            "ensemble": {"members": "ens/mem*.nc"},
            "observations": {"sst": {"files": "obs.nc", "variable": "temp", "error": ERROR}},
            "analysis": {"scheme": scheme, "localisation": localisation, "outliers": "none", **analysis},
        }


@dataclass(frozen=True)
class Slab:
    """Independent float32 values, analysed with no localisation. The Global case."""

    members: int = 100
    levels: int = 10
    observations: int = 100_000

    def write(self, folder: Path) -> None:
        (folder / "ens").mkdir(parents=True)
        axes = {"depth": np.arange(float(self.levels)), "y": np.arange(1000.0), "x": np.arange(1000.0)}
        random = np.random.default_rng(0)
        for member in range(1, self.members + 1):
            with netCDF4.Dataset(folder / f"ens/mem{member:03d}.nc", "w") as file:
                define_axes(file, axes)
                values = random.random((self.levels, 1000, 1000), "f4")
                file.createVariable("temp", "f4", tuple(axes))[:] = values
        at = {name: random.uniform(0, values[-1], self.observations) for name, values in axes.items()}
        write_observations(folder, at | {"value": random.normal(0.5, ERROR, self.observations)})

    def config(self, error: float = ERROR) -> dict[str, Any]:
        return {
            "state": ["temp"],
            "ensemble": {"members": "ens/mem*.nc"},
            "observations": {"all": {"files": "obs.nc", "variable": "temp", "error": error}},
        }


def define_axes(file: netCDF4.Dataset, axes: dict[str, np.ndarray]) -> None:
    for name, values in axes.items():
        file.createDimension(name, len(values))
        file.createVariable(name, "f8", (name,))[:] = values


def write_observations(folder: Path, columns: dict[str, np.ndarray], days: np.ndarray | int = 0) -> None:
    with netCDF4.Dataset(folder / "obs.nc", "w") as file:
        file.createDimension("nobs", len(columns["value"]))
        for name, values in columns.items():
            file.createVariable(name, "f4", ("nobs",))[:] = values
        # EnKF-C insists on a time.
        time = file.createVariable("time", "f8", ("nobs",))
        time.units, time[:] = "days since 1990-01-01", days


def analyse(folder: Path, config: dict[str, Any], cores: int = 2) -> Cost:
    (folder / "config.yaml").write_text(yaml.safe_dump(config))
    clear(folder, config.get("output", "results"))
    return measure([*ENKF, "analyse", "config.yaml", "--cores", cores], folder)
