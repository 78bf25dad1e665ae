"""Formats that are not read, which are recognised so that the refusal can call them by their names."""

import re

from enkf_tasks.errors import EnkfError
from enkf_tasks.readers.interface import InputFile, Reader, ReadRequest, Table

_SAVE = "Save it as .xlsx or CSV"
_UNPACK = "Unpack it, and name the files that were in it"
_CONVERT = "Convert it to CSV or NetCDF"
# What each format begins with, its name, and the way out. A bulletin's heading may precede GRIB and BUFR.
_BINARY = (
    (rb"\xd0\xcf\x11\xe0", "an old (.xls) or encrypted Office file", f"{_SAVE}, with no password"),
    (rb"PK\x03\x04.{26}mimetype.*opendocument\.spreadsheet", "an OpenDocument spreadsheet (.ods)", _SAVE),
    (rb"PK\x03\x04.*xl/[\w/]+\.bin", "a binary Excel workbook (.xlsb)", _SAVE),
    (rb"PK(\x03\x04|\x05\x06)", "a zip archive", _UNPACK),
    (rb"BZh\d1AY&SY", "compressed with bzip2", _UNPACK),
    (rb"\xfd7zXZ", "compressed with xz", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", _UNPACK),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb".{257}ustar", "a tar archive", _UNPACK),
    (rb"CDF[\x01\x02\x05]|\x89HDF", "a NetCDF or HDF5 file that is compressed with gzip", _UNPACK),
    (rb".{0,100}GRIB.{3}[\x01\x02]", "a GRIB file", _CONVERT),
    (rb".{0,100}BUFR.{3}[\x00-\x05]", "a BUFR file", _CONVERT),
    (rb"PAR1[\x00-\x08\x15]", "a Parquet file", _CONVERT),
    (rb"ARROW1\x00", "an Arrow (Feather) file", _CONVERT),
    (rb"SQLite format 3\x00", "an SQLite database or a GeoPackage", _CONVERT),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", _CONVERT),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _CONVERT),
    (rb"\x93NUMPY", "a NumPy array", _CONVERT),
    (rb"II[*+]\x00|MM\x00[*+]", "a TIFF image", _CONVERT),
    (rb"\x00\x00\x27\x0a", "a shapefile", _CONVERT),
    (rb"%PDF-\d", "a PDF document", _CONVERT),
)
_TEXT = (
    (rb"(?i:<!doctype html|<html)", "a web page (HTML)", "Download the table itself"),
    (rb"<\?xml", "an XML file", _CONVERT),
    (rb'(\[\s*)?\{\s*"[^"]*"\s*:', "a JSON file", _CONVERT),
)


def _identify(file: InputFile) -> tuple[str, str] | None:
    """Return the name of a file's format and the way out, or None if it has none of these formats."""
    text = file.head.removeprefix(b"\xef\xbb\xbf").lstrip()
    for start, formats in ((file.head, _BINARY), (text, _TEXT)):
        for pattern, name, way_out in formats:
            if re.match(pattern, start, re.DOTALL):
                return name, way_out
    return None


def _refuse(file: InputFile, request: ReadRequest) -> Table:
    name, way_out = _identify(file) or ("", "")
    if way_out == _CONVERT and request.key.startswith("observations."):
        way_out += f", or name a function that reads it in {request.key}.reader"
    raise EnkfError(f"{file.path} is {name}, which is not read. {way_out}.")


READER = Reader(recognises=lambda file: _identify(file) is not None, read=_refuse)
