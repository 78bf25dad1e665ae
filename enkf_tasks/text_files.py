"""The one place where a user's text file is decoded."""

import codecs
from pathlib import Path

from enkf_tasks.errors import EnkfError


def read_text_file(path: Path) -> str:
    """By the byte-order mark, else as UTF-8, else as Windows-1252, with plain line ends.

    A wrong code page can garble only names and remarks, never digits.
    """
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        candidates = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        candidates = ["utf-16"]
    elif b"\0" in data[:2]:
        candidates = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    else:
        candidates = ["utf-8-sig", "cp1252", "latin-1"]
    for candidate in candidates:
        try:
            text = data.decode(candidate)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise EnkfError(
        f"{path} is not a text file. If it is compressed or a workbook, save it as plain text in UTF-8."
    )
