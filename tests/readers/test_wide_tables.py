"""Tables that have a column for each station."""

import numpy as np
import openpyxl
import pytest
from support.observed import UNDATED, at, read, reasons, state

from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import Axis

LEVEL = state(Axis("station", 3, "station", labels=np.array(["NA", "007", "Weir (old)"])), units="m")


def used(records):
    rows = np.array(reasons(records)) == ""
    return list(
        zip(*(each[rows].tolist() for each in (records.time, records.station, records.value)), strict=True)
    )


@pytest.mark.parametrize(
    "table",
    [
        "time,007,NA\n2020-01-02,1.5,2\n2020-01-03,,4\n",
        "Levels at 007\nDate;007;NA\n2020-01-02;1,5;2\n2020-01-03;NA;4\n",
        "time,007 [cm],NA [cm]\n2020-01-02,150,200\n2020-01-03,,400\n",
        "time,007,NA\n,cm,cm\n2020-01-02,150,200\n2020-01-03,,400\n",
        "year month day 007 NA\n2020 1 2 1.5 2\n2020 1 3 NaN 4\n",
    ],
)
def test_a_wide_table_gives_a_row_for_each_time_and_station(tmp_path, table):
    records = read(tmp_path / "o.csv", table, variable=LEVEL)
    assert used(records) == [
        (at(2020, 1, 2), "007", 1.5),
        (at(2020, 1, 2), "NA", 2),
        (at(2020, 1, 3), "NA", 4),
    ]
    assert records.coordinates["station"].tolist() == [1, 0, 1, 0] and not records.notes


def test_a_wide_sheet_is_found_in_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet = book.create_sheet("levels")
    for row in (["time", "Weir (old)", "NA"], [1, 2, 3]):
        sheet.append(row)
    book.save(tmp_path / "o.xlsx")
    records = read(tmp_path / "o.xlsx", None, UNDATED, LEVEL)
    assert used(records) == [(1, "Weir (old)", 2), (1, "NA", 3)] and not records.notes


def test_columns_of_no_station_are_named(tmp_path):
    records = read(tmp_path / "o.csv", "time,007,7,rain\n1,1,2,3\n", UNDATED, LEVEL)
    assert used(records) == [(1, "007", 1)]
    assert "has no such station: '7', 'rain' (2 in all)" in records.notes[0]


def test_each_station_may_have_its_own_flags_and_errors(tmp_path):
    table = "time,007,007_qc,NA,NA_qc,NA_error\n1,1,4,2,1,0.25\n2,3,1,4,1,\n"
    records = read(tmp_path / "o.csv", table, UNDATED, LEVEL, flags={"qc": 1})
    assert reasons(records) == ["flagged", "", "", ""] and records.error.tolist() == [0.5, 0.25, 0.5, 0.5]
    assert "whatever their quality flag in 'qc'" in read(tmp_path / "o.csv", None, UNDATED, LEVEL).notes[0]
    assert used(read(tmp_path / "o.csv", None, UNDATED, LEVEL, select={"station": "007"}))[1] == (2, "007", 3)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("time,007 [cm],NA [m]\n1,1,2\n", "several units"),
        ("time,007,007\n1,1,2\n", "two columns for the station '007'"),
        ("time,A,B\n1,1,2\n", "In a wide table, head each column with one of the names"),
        ("time,007,NA\n1,1,2\n2,3,ice\n", "line 3: 'ice'"),
    ],
)
def test_mistakes_in_a_wide_table(tmp_path, table, message):
    with pytest.raises(EnkfError, match=message):
        read(tmp_path / "o.csv", table, UNDATED, LEVEL)
