"""Excel workbooks, and the formats that are refused by name."""

import bz2
import datetime as dt
import gzip
import io
import zipfile

import openpyxl
import pytest
from support.observed import at, read, reasons, state

from enkf_tasks import EnkfError

LEVEL = state(name="level", units="m")
PLAIN = [["date", "level"], [dt.date(2020, 1, 2), 1.5]]


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "a.xlsx")
    return folder / "a.xlsx"


def test_a_sheet_is_read_like_a_table(tmp_path):
    rows = [
        [None, "Well 7, north field"],
        [],
        [None, "Date", "Time", "Level", "Remark"],
        [None, None, None, "cm"],
        [None, dt.date(2020, 1, 2), dt.time(6, 30), 107.125, 'a "new" tape,\nand rain'],
        [None, dt.datetime(2020, 1, 3), dt.timedelta(hours=24), "98"],
        [None, "14.01.2020", "07:00", "#N/A"],
        [None, "Mean", None, 102.5],
    ]
    records = read(workbook(tmp_path, About=[["Read by hand"]], Data=rows), variable=LEVEL)
    assert records.time.tolist() == [at(2020, 1, 2, 6, 30), at(2020, 1, 4), at(2020, 1, 14, 7)]
    assert records.value[:2] == pytest.approx([1.07125, 0.98], rel=1e-12)
    assert reasons(records) == ["", "", "missing"] and not records.notes
    assert "value 'Level' of sheet 'Data' (cm, converted to m)" in records.understood[0]


def test_numbers_are_exact_beside_text_with_a_decimal_comma(tmp_path):
    rows = [["date", "level"], ["2020-01-02", 1.125], ["2020-01-03", "2,5"], ["2020-01-04", 0.1]]
    assert read(workbook(tmp_path, A=rows), variable=LEVEL, decimal=",").value.tolist() == [1.125, 2.5, 0.1]


def test_a_cell_that_is_shown_as_a_percentage_is_one(tmp_path):
    path = workbook(tmp_path, A=[["date", "ice (%)"], ["2020-01-02", 0.6]])
    book = openpyxl.load_workbook(path)
    book.active["B2"].number_format = "0%"
    book.save(path)
    assert read(path, variable=state(name="ice", units="1")).value == pytest.approx([0.6])


def test_one_of_several_sheets_must_be_named(tmp_path):
    path = workbook(tmp_path, **{"2019": PLAIN, "2020": [PLAIN[0], [dt.date(2020, 1, 3), 2.5]]})
    with pytest.raises(EnkfError, match=r"several sheets \(2019, 2020\).*observations.a.sheet"):
        read(path, variable=LEVEL)
    with pytest.raises(EnkfError, match="no sheet '2021'"):
        read(path, variable=LEVEL, sheet=2021)
    assert read(path, variable=LEVEL, sheet=2020).value.tolist() == [2.5]
    with pytest.raises(EnkfError, match="sheet would have no effect"):
        read(tmp_path / "a.csv", "date,level\n2020-01-02,1", variable=LEVEL, sheet="A")


def test_mistakes_are_named(tmp_path):
    path = workbook(tmp_path, A=[*PLAIN, [], [dt.date(2020, 1, 3), "dry"]])
    with pytest.raises(EnkfError, match=r"a.xlsx, row 4: 'dry'"):
        read(path, variable=LEVEL)
    with pytest.raises(EnkfError, match="cannot be read as an Excel workbook"):
        read(path, path.read_bytes()[:-200], variable=LEVEL)


def zipped(name, text):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(name, text)
    return data.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0", r"\.xls"),
        (zipped("mimetype", "application/vnd.oasis.opendocument.spreadsheet"), r"\.ods"),
        (zipped("a.csv", "time,value"), "zip archive"),
        (bz2.compress(b"time,value"), "bzip2"),
        (gzip.compress(b"CDF\x01\0\0\0\0"), "NetCDF.*gzip"),
        (b"GRIB\0\0\0\x02\0\0", "GRIB.*observations.a.reader"),
        (b"ISMD01 OKPR 211200\r\r\nBUFR\0\x01\x10\x04\0", "BUFR"),
        (b"PAR1\x15\x04\x15\0", "Parquet"),
        (b'[{"time": 1, "value": 2}]', "JSON"),
        (b"\n<!DOCTYPE html><title>404</title>", "web page"),
    ],
    ids=lambda _: "",
)
def test_a_format_that_is_not_read_is_called_by_its_name(tmp_path, content, name):
    with pytest.raises(EnkfError, match=f"a.dat is .*{name}"):
        read(tmp_path / "a.dat", content)


def test_a_table_may_begin_with_the_letters_of_another_format(tmp_path):
    assert read(tmp_path / "a.csv", "PAR1\tdate\tlevel\n1\t2020-01-02\t3", variable=LEVEL).value.tolist() == [
        3
    ]
