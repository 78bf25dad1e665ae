"""Makes the example's inputs from a catchment's daily table. `enkf example river` runs it once."""

import importlib.util
import re
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from enkf_tasks import EnkfError
from enkf_tasks.clock import EVERYDAY_CALENDAR, Clock, Duration
from enkf_tasks.config.observations import TableConfig
from enkf_tasks.readers.formats import read_table
from enkf_tasks.text_files import read_text_file
from enkf_tasks.units import convert

FULDA = {"area": 2976.41, "latitude": 50.7}
USUAL_LATITUDE, NO_SNOW_CELSIUS, USUAL_RUNOFF_SHARE = 50.0, 15.0, 0.4
GAUGE_ERROR, LEAST_ERROR_MM = 0.05, 0.02
MM_KM2_PER_M3S = 86.4
NAMES = {
    "rain": ["rain", "rainfall", "prec", "precip", "precipitation", "prcp", "p"],
    "discharge": ["discharge", "q", "flow", "streamflow"],
    "temperature": ["temperature", "tmean", "tavg", "temp", "t"],
    "tmax": ["tmax"],
    "tmin": ["tmin"],
    "evaporation": ["evaporation", "pet", "etp", "et0", "turc"],
}
NEEDS = "The table needs a row for each day, with date, rain, discharge, and temperature or evaporation."
UNITS = {"discharge": "m3/s", "rain": "mm/day", "evaporation": "mm/day"}
SPELLINGS = {"ls-1": "L/s", "mm": "mm/day"}
CAMELS_GAUGE = TableConfig.model_validate(
    {"header": ["gauge", "year", "month", "day", "q", "flag"], "missing": [-999]}
)

CONFIG = """\
# Forecasts of the discharge in {source}. README.md tells more.
output: results
seed: 1
cycles: {{start: {start}, end: {end}, every: 1 day}}
model:
  python: model.py:step
  options: {{area: {area:.6g}}}  # km2
state:
  snow: {{bounds: [0, null]}}
  soil: {{bounds: [0, null]}}
  quick: {{bounds: [0, null]}}
  slow: {{bounds: [0, null]}}
  channel: {{bounds: [0, null]}}
  discharge: {{bounds: [0, null]}}
ensemble:
  size: 50
  first_guess: start.nc
  perturb: {{snow: {{std: 5}}, soil: {{std: 30}}, quick: {{std: 5}}, slow: {{std: 10}}, channel: {{std: 1}}}}
noise: {{soil: {{std: 3}}, quick: {{std: 1}}}}
forcing:  # a row holds for the day that it is dated
  rain: {{file: weather.csv, noise: {{kind: lognormal, std: 0.4, time: 1 day}}}}
  temperature: {{file: weather.csv, noise: {{std: 2, time: 2 days}}}}
  evaporation: weather.csv
parameters:
  melt_factor: {{mean: 3.5, std: 0.7, bounds: [1, 8], transform: logit, units: mm/day/K}}
  capacity: {{mean: 200, std: 40, bounds: [30, 600], transform: logit, units: mm}}
  direct_share: {{mean: 0.2, std: 0.07, bounds: [0, 0.7], transform: logit}}
  quick_rate: {{mean: 0.2, std: 0.05, bounds: [0.02, 0.6], transform: logit, units: 1/day}}
  lag: {{mean: {lag:.1f}, std: 0.25, bounds: [-1, 4], transform: logit, units: day}}
  dispersion: {{mean: 0.8, std: 0.12, bounds: [0.3, 2], transform: logit, units: day}}
observations:
  # A day's mean is known when the day is over, and so is compared with the forecast for that moment.
  gauge: {{files: gauge.csv, variable: discharge, time_shift: 1 day}}
analysis:
  inflation: none  # the noise keeps up the spread
  outliers: none  # a flood that the model missed is no gross error
free_run: true
extended_forecast: {{length: 7 days}}
jobs: {{members: all, cycles: 100}}
"""


def read_days(path: Path, required: str, config: TableConfig) -> pd.DataFrame:
    """Whichever columns of NAMES the file has, in the model's units, with a row for every day."""
    clock = Clock("1970-01-01", Duration(86400), 1, EVERYDAY_CALENDAR)
    names = {"value" if name == required else name: each for name, each in NAMES.items()}
    optional = frozenset(names) - {"value"}
    try:
        table = read_table(
            path, "--data", config, names | {"time": ["date", "time", "datetime"]}, optional, clock
        )
    except EnkfError as error:
        # The way out that the reader names is a key of the config, which does not exist yet.
        cause = re.split(r"(?<=[.?]) (?=[A-Z][^.]*--data\.)", str(error))[0]
        raise EnkfError(f"--data: {cause} {NEEDS}") from None
    columns = {}
    for column in set(table.columns) - {"time"}:
        name, units = required if column == "value" else column, table.units.get(column)
        wanted = UNITS.get(name, "degC")
        try:
            columns[name] = convert(
                table.columns[column], SPELLINGS.get(units or "", units or wanted), wanted
            )
        except ValueError:
            raise EnkfError(f"--data: the {name} in {path} is in '{units}'. Give it in {wanted}.") from None
    days = pd.DataFrame(columns, pd.to_datetime(table.columns["time"], unit="s").floor("D"))
    days = days[days.index.notna()].sort_index()
    if len(days) < 2 or days.index.has_duplicates:
        raise EnkfError(f"--data: {path} does not have one row for each day. {NEEDS}")
    return days.asfreq("D").rename_axis("date")


def read_catchment(path: Path) -> tuple[pd.DataFrame, dict[str, float]]:
    """The daily table, and what the file says of the area and the latitude."""
    if camels := re.fullmatch(r"(\d+)_(lump_\w+|streamflow_qc)\.txt", path.name):
        weather, gauge = (
            sorted(path.parent.glob(f"{camels[1]}_{kind}.txt")) for kind in ("lump_*", "streamflow_qc")
        )
        if not weather or not gauge:
            raise EnkfError(
                "--data: put the basin's CAMELS forcing file and its streamflow file together in"
                f" {path.parent}."
            )
        path = path if path in weather else weather[0]
        days = read_days(path, "rain", TableConfig())
        days["discharge"] = (
            convert(np.array(1.0), "cfs", "m3/s")
            * read_days(gauge[0], "discharge", CAMELS_GAUGE)["discharge"]
        )
        try:
            latitude, _, square_metres = map(float, read_text_file(path).split()[:3])
        except ValueError:
            raise EnkfError(
                f"--data: {path} does not begin with latitude, height and area, as CAMELS files do."
            ) from None
        return days, {"area": square_metres / 1e6, "latitude": latitude}
    days = read_days(path, "rain", TableConfig())
    remarks = re.findall(
        r"(?im)^# *(area|latitude) *[:=] *(-?\d+\.?\d*) *(?:km2|km²|)\s*$", read_text_file(path)
    )
    known = FULDA if path.name == "fulda_climate.csv" else {}
    return days, known | {name.lower(): float(number) for name, number in remarks}


def potential_evaporation(temperature: pd.Series, latitude: float) -> pd.Series:
    """In mm a day, by the formula of Oudin et al. (2005), from the sunlight above the atmosphere."""
    season, phi = 2 * np.pi * temperature.index.day_of_year.to_numpy() / 365, np.radians(latitude)
    declination = 0.409 * np.sin(season - 1.39)
    sunset = np.arccos(np.clip(-np.tan(phi) * np.tan(declination), -1, 1))
    height = sunset * np.sin(phi) * np.sin(declination) + np.cos(phi) * np.cos(declination) * np.sin(sunset)
    megajoules = 37.6 * (1 + 0.033 * np.cos(season)) * height
    return megajoules / 2.45 * (temperature + 5).clip(lower=0) / 100


def prepare(folder: Path, data: Path | None) -> None:
    if data is None:
        # Found without importing spotpy, of which nothing but this file is used.
        spotpy = importlib.util.find_spec("spotpy")
        if not (spotpy and spotpy.origin):
            raise EnkfError("The Fulda series comes with spotpy. Run `pip install spotpy`, or give --data.")
        data = Path(spotpy.origin).parent / "examples/cmf_data/fulda_climate.csv"
    if not data.is_file():
        raise EnkfError(f"--data: there is no file {data}. Give the path of a catchment's table.")
    days, facts = read_catchment(data)
    if "temperature" not in days and {"tmax", "tmin"} <= set(days):
        days["temperature"] = (days["tmax"] + days["tmin"]) / 2
    if "discharge" not in days or not {"temperature", "evaporation"} & set(days):
        raise EnkfError(f"--data: {data} has only {', '.join(sorted(days))}. {NEEDS}")
    if "evaporation" not in days:
        days["evaporation"] = potential_evaporation(
            days["temperature"], facts.get("latitude", USUAL_LATITUDE)
        )
    if "temperature" not in days:
        days["temperature"] = NO_SNOW_CELSIUS
    weather = days[["rain", "temperature", "evaporation"]]
    if (bad := weather.isna().any(axis=1) | (weather["rain"] < 0)).any():
        raise EnkfError(
            f"--data: {data} lacks the weather of {bad.idxmax():%Y-%m-%d}. Fill it in, or cut the file."
        )
    gauged = days[days["discharge"] >= 0]
    first_year = gauged.iloc[:365]
    if not first_year["discharge"].sum() * first_year["rain"].sum() > 0:
        raise EnkfError(f"--data: {data} has no discharge, or no rain on the days that have. {NEEDS}")
    runoff = USUAL_RUNOFF_SHARE * first_year["rain"].mean()
    area = facts.get("area", MM_KM2_PER_M3S * first_year["discharge"].mean() / runoff)
    if area <= 0:
        raise EnkfError(f"--data: {data} gives an area of {area:g}. Correct it.")

    weather.round(3).to_csv(folder / "weather.csv")
    error = GAUGE_ERROR * gauged["discharge"] + LEAST_ERROR_MM * area / MM_KM2_PER_M3S
    station = "Fulda" if data.name == "fulda_climate.csv" else data.stem.partition("_")[0]
    gauged[["discharge"]].assign(error=error, station=station).to_csv(
        folder / "gauge.csv", float_format="%.6g"
    )
    stores = {"snow": 5.0, "soil": 170.0, "quick": 5.0, "slow": 25.0}
    start = xr.Dataset({name: ((), mm, {"units": "mm"}) for name, mm in stores.items()})
    start["channel"] = ("days_ahead", [1.0, 1, 1, 1, 0, 0], {"units": "mm"})
    start["discharge"] = ((), area / MM_KM2_PER_M3S, {"units": "m3/s"})
    start.to_netcdf(folder / "start.nc")
    config = CONFIG.format(
        source=" ".join(data.name.split()),
        start=days.index[0].date(),
        end=(days.index[-1] + pd.Timedelta(days=1)).date(),
        area=area,
        # The Fulda peaked a little over two days after rain in 1979. A smaller river answers sooner.
        lag=min(2.2 * (area / FULDA["area"]) ** 0.38, 3.5),
    )
    (folder / "config.yaml").write_text(config, encoding="utf-8")
