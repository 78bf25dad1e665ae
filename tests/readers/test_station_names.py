"""Names of stations, which must stay text in every format."""

import numpy as np
import openpyxl
import pytest
import xarray as xr
from support.observed import DAYS, LON, UNDATED, read, reasons, state

from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Axis
from enkf_tasks.observations.sources import read_source
from enkf_tasks.readers.user_reader import load_reader

NAMES = ["007", "NA", "1e3", "7", "Århus"]
SCALAR = state()
NAMED = state(Axis("station", 5, "station", labels=np.array(NAMES[::-1])))


def long_table(header):
    return f"{header},time,value\n" + "".join(f"{name},1,{i}\n" for i, name in enumerate(NAMES))


@pytest.mark.parametrize(
    ("header", "columns"),
    [("station", {}), ("Station ID", {}), ("site_no", {}), ("Messstelle", {"station": "Messstelle"})],
)
def test_names_stay_text(tmp_path, header, columns):
    records = read(tmp_path / "o.csv", long_table(header), UNDATED, SCALAR, columns=columns)
    assert records.station.tolist() == NAMES and records.value.tolist() == [0, 1, 2, 3, 4]
    assert f"Stations: 5 in '{header}' ('007', 'NA', " in records.understood[1]


def test_the_column_may_be_absent_or_ignored_but_not_misnamed(tmp_path):
    path = tmp_path / "o.csv"
    assert read(path, long_table("remark"), UNDATED, SCALAR).station is None
    assert read(path, long_table("gauge [mm]"), UNDATED, SCALAR).station is None
    assert read(path, long_table("station"), UNDATED, SCALAR, columns={"station": None}).station is None
    with pytest.raises(EnkfError, match="has no column 'site'"):
        read(path, long_table("station"), UNDATED, SCALAR, columns={"station": "site"})


def test_equal_rows_are_duplicates_unless_their_names_differ(tmp_path):
    table = "station,time,value\nA,1,5\nB,1,5\nA,1,5\n,1,5\n,2,5\nB,2,5\nC,2,5\n"
    records = read(tmp_path / "o.csv", table, UNDATED, SCALAR)
    assert [each == "duplicate" for each in reasons(records)] == [0, 0, 1, 1, 0, 1, 0]


def test_a_workbook_keeps_the_zeros_that_it_shows(tmp_path):
    book = openpyxl.Workbook()
    for row in (["station", "time", "value"], [7, 1, 0], ["NA", 1, 1], ["1e3", 1, 2], [7, 1, 3]):
        book.active.append(row)
    book.active["A2"].number_format = "000"
    book.save(tmp_path / "o.xlsx")
    assert read(tmp_path / "o.xlsx", None, UNDATED, SCALAR).station.tolist() == NAMES[:4]


@pytest.mark.parametrize(
    ("columns", "names"),
    [
        ("'station': ['007', 'NA'], 'value': [1, 2]", ["007", "NA"]),
        ("'station': [101, None], 'value': [1, 2]", ["101", ""]),
        ("'007': [1, 2], 7: [3, 4]", ["007", "7", "007", "7"]),
    ],
)
def test_names_from_a_users_reader(tmp_path, columns, names):
    (tmp_path / "own.py").write_text(f"def read(path):\n    return {{'time': [1, 2], {columns}}}\n")
    readers, variable = [load_reader("own.py:read", tmp_path, "a")], NAMED if names[2:] else SCALAR
    config = SourceConfig(files="any", variable="sst", error=1)
    records = read_source("a", config, [tmp_path / "own.py"], variable, UNDATED, True, readers)
    assert records.station.tolist() == names


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize(
    ("name", "values", "attributes"),
    [
        ("tag", ["007", "NA"], {"cf_role": "timeseries_id"}),
        ("tag", ["007", "NA"], {"standard_name": "platform_id"}),
        ("station", ["007", "NA"], {}),
        ("station_name", ["007", "NA"], {}),
    ],
)
def test_cf_identifiers_place_rows_on_an_axis_of_names(tmp_path, format, name, values, attributes):
    variables = {"sst": (("time", "station"), [[1.0, 2], [3, 4]]), name: ("station", values, attributes)}
    counted = {} if name == "station" else {"station": [0, 1]}
    xr.Dataset(variables, {"time": ("time", [1, 2], DAYS)} | counted).to_netcdf(
        tmp_path / "o.nc", format=format
    )
    records = read(tmp_path / "o.nc", variable=NAMED)
    assert records.station.tolist() == ["007", "NA"] * 2
    assert records.coordinates["station"].tolist() == [4, 3] * 2 and records.value.tolist() == [1, 2, 3, 4]


def test_integer_identifiers_are_written_in_full(tmp_path):
    variables = {"sst": ("n", [1.0, 2]), "id": ("n", [101, 394329104490101], {"cf_role": "timeseries_id"})}
    xr.Dataset(variables | {"lon": ("n", [0, 1]), "time": ((), 1, DAYS)}).to_netcdf(tmp_path / "o.nc")
    assert read(tmp_path / "o.nc", variable=state(LON)).station.tolist() == ["101", "394329104490101"]


@pytest.mark.parametrize(
    ("file", "value", "options", "first"),
    [
        ("org_cormp_cap2.nc", "sea_water_temperature", {}, "org_cormp_cap2"),
        ("RDB1Example.txt", "01_00060_00003", {}, "02177000"),
        ("2902696_prof.nc", "TEMP", {"select": {"N_LEVELS": 0}, "variable": state(LON)}, "2902696"),
        ("sfc_tv_obs_2018041500.nc4", "virtualTemperature", {}, "DABB"),
    ],
)
def test_names_in_real_files(reference_data, file, value, options, first):
    options = {"variable": SCALAR} | options
    assert (
        read(reference_data / "observations" / file, columns={"value": value}, **options).station[0] == first
    )
