"""Makes the example's inputs from a CF file of monthly SST. `enkf example sst` runs it once.

The first two thirds of the file, in whole years, fit the model and its noise. The rest supplies the
observations, and nothing else.
"""

from pathlib import Path
from typing import Any

import iris_sample_data
import numpy as np
import pandas as pd
import xarray as xr

from enkf_tasks import EnkfError

STATIONS, WITHHELD, SEED = 400, 1000, 1
REPORTING, STATION_ERROR, FREEZING_CELSIUS = 0.5, 0.2, -1.8
NAMES = ("sst", "tos", "analysed_sst", "sea_surface_temperature", "surface_temperature")

CONFIG = """\
# A reanalysis of monthly sea-surface temperature. The model, `perturb` and `noise` were fitted to
# {first} to {start:.7} of {source}.
output: results
seed: 1
cycles: {{start: {start}, end: {end}, every: 1 month{calendar}}}
model:
  python: model.py:step
  options: {{fit: fit.nc}}
state:
  sst: {{bounds: [{freezing:.2f}, null]}}
ensemble:
  size: 40
  first_guess: start.nc
  perturb:
    sst: {{std: {spread:.2f}, length: {length:.0f} km}}
noise:
  sst: {{std: {noise:.2f}, length: {length:.0f} km, time: {days:.0f} days}}
observations:
  stations: {{files: stations.csv, variable: sst, error: {error}, compare: at_end}}
  withheld: {{files: withheld.csv, variable: sst, error: 0.01, compare: at_end, use: verify}}
analysis:
  localisation: {{radius: 3500 km}}
smoother: {{lag: 2}}
free_run: true
jobs: {{members: all, cycles: 6}}
"""


def _axis(field: xr.DataArray, name: str, direction: str) -> Any:
    for dimension in field.dims:
        attributes = field[dimension].attrs
        if direction in attributes.get("units", "") or str(dimension).lower() in (name, name[:3]):
            return dimension
    raise ValueError(f"'{field.name}' has no {name} axis")


def read_sst(path: Path) -> xr.DataArray:
    """(time, lat, lon), with a cell that is ever missing taken as land."""
    with xr.open_dataset(
        path,
        engine="netcdf4",
        decode_times=xr.coders.CFDatetimeCoder(use_cftime=True),
        decode_timedelta=False,
    ) as data:
        fields = [each for each in data.data_vars.values() if each.squeeze().ndim == 3]
        named = [
            f for f in fields if str(f.name).lower() in NAMES or f.attrs.get("standard_name") in NAMES
        ] or fields
        if len(named) != 1:
            raise ValueError(
                f"it has {len(named)} variables over time, latitude and longitude that could be SST"
            )
        field = named[0].squeeze(drop=True).reset_coords(drop=True).load()
    lat, lon = _axis(field, "latitude", "north"), _axis(field, "longitude", "east")
    (time,) = set(field.dims) - {lat, lon}
    if field[time].dtype != object:
        raise ValueError(f"'{time}' has no units such as 'days since 2000-01-01'")
    sst = xr.DataArray(
        field.transpose(time, lat, lon).values.astype("f4"),
        {
            "time": field[time].values,
            "lat": ("lat", field[lat].values, {"standard_name": "latitude", "units": "degrees_north"}),
            "lon": ("lon", field[lon].values, {"standard_name": "longitude", "units": "degrees_east"}),
        },
        ("time", "lat", "lon"),
        name="sst",
    ).sortby("time")
    if sst.sizes["time"] < 36 or (np.diff(sst.time.dt.year * 12 + sst.time.dt.month) != 1).any():
        raise ValueError("it does not hold 36 or more consecutive months")
    units = "K" if sst.mean() > 100 else "degC"
    return sst.where(sst.notnull().all("time")).assign_attrs(
        standard_name="sea_surface_temperature", long_name="sea-surface temperature", units=units
    )


def correlation_length(residuals: np.ndarray, lat: np.ndarray, lon: np.ndarray) -> float:
    """The L in km for which exp(-(chord / L)^2) best fits the correlations of (time, cell) residuals."""
    lat, lon = np.radians(lat), np.radians(lon)
    points = 6371 * np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=1)
    chord = np.linalg.norm(points[:, None] - points, axis=-1)
    products, squares = residuals.T @ residuals, (residuals**2).sum(axis=0)
    expected = np.sqrt(np.outer(squares, squares))
    near = (chord > 0) & (chord < 3500)
    lengths = np.arange(50, 3501, 50)
    misfits = [
        np.sum((products[near] - expected[near] * np.exp(-((chord[near] / L) ** 2))) ** 2) for L in lengths
    ]
    return float(lengths[np.argmin(misfits)])


def write_table(path: Path, sst: xr.DataArray, cells: np.ndarray, values: np.ndarray) -> None:
    """`values` is (time, cell), and NaN where there is no report."""
    row, column = np.unravel_index(cells, sst.shape[1:])
    months = sst.time.dt.strftime("%Y-%m-01").values
    table = pd.DataFrame(
        {
            "time": np.repeat(months, len(cells)),
            "lon": np.tile(sst.lon.values[column], len(months)),
            "lat": np.tile(sst.lat.values[row], len(months)),
            "value": values.ravel().astype(float).round(3),
        }
    )
    table.dropna().to_csv(path, index=False)


def prepare(folder: Path, data: Path | None) -> None:
    path = data or Path(iris_sample_data.path, "ostia_monthly.nc")
    try:
        sst = read_sst(path)
    except (OSError, ValueError) as error:
        raise EnkfError(
            f"{path} cannot serve: {error}. Give a CF file of monthly SST on a longitude-latitude grid."
        ) from None
    years = 2 * sst.sizes["time"] // 36
    early, late = sst[: 12 * years], sst[12 * years :]

    climatology = early.groupby("time.month").mean(skipna=False)
    anomaly = early.values - climatology.values[early.time.dt.month - 1]
    before, after = anomaly[:-1], anomaly[1:]
    persistence = np.clip((before * after).sum(axis=0) / ((before**2).sum(axis=0) + 1e-6), 0, 0.95)
    fit = xr.Dataset({"climatology": climatology, "persistence": (("lat", "lon"), persistence)})
    fit.to_netcdf(folder / "fit.nc")
    # The run starts from the seasonal cycle, and knows nothing of that month's anomaly.
    climatology.sel(month=early.time.dt.month[-1].item(), drop=True).assign_attrs(sst.attrs).to_netcdf(
        folder / "start.nc"
    )

    random = np.random.default_rng(SEED)
    wet = np.flatnonzero(np.isfinite(anomaly[0]))
    lat, lon = (grid.ravel() for grid in np.meshgrid(sst.lat, sst.lon, indexing="ij"))
    area = np.cos(np.radians(lat[wet].astype(float))).clip(1e-9)
    cells = random.choice(wet, min(STATIONS + WITHHELD, len(wet)), replace=False, p=area / area.sum())
    stations, withheld = np.split(cells, [len(cells) * STATIONS // (STATIONS + WITHHELD)])
    truth = late.values.reshape(len(late), -1)
    measured = truth[:, stations] + random.normal(0, STATION_ERROR, (len(late), len(stations)))
    write_table(
        folder / "stations.csv",
        late,
        stations,
        np.where(random.random(measured.shape) < REPORTING, measured, np.nan),
    )
    write_table(folder / "withheld.csv", late, withheld, truth[:, withheld])

    residuals = (after - persistence * before).reshape(len(after), -1)[:, cells]
    memory = (residuals[1:] * residuals[:-1]).sum() / (residuals**2).sum()
    # Anomalies from a climatology of their own years are too small by this factor, for a year outside it.
    unseen = np.sqrt((years + 1) / (years - 1))
    calendar = sst.time.dt.calendar
    config = CONFIG.format(
        source=path.name,
        first=early.time.values[0].strftime("%Y-%m"),
        start=early.time.values[-1].strftime("%Y-%m-01"),
        end=late.time.values[-1].strftime("%Y-%m-01"),
        calendar="" if calendar in ("standard", "proleptic_gregorian") else f", calendar: {calendar}",
        freezing=FREEZING_CELSIUS + 273.15 * (sst.units == "K"),
        spread=unseen * anomaly.reshape(len(early), -1)[:, cells].std(),
        noise=unseen * residuals.std(),
        length=correlation_length(residuals, lat[cells], lon[cells]),
        days=-30.4 / np.log(np.clip(memory, 0.05, 0.9)),
        error=STATION_ERROR,
    )
    (folder / "config.yaml").write_text(config, encoding="utf-8")
