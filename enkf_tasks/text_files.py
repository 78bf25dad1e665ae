"""The one place where a user's text file is decoded."""

import codecs
from collections.abc import Iterable
from pathlib import Path

from enkf_tasks.errors import EnkfError

_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257", "mac_roman", "cp850", "iso8859_2"]
_CODE_PAGES += ["koi8_r", "cp932", "euc_jp", "gb18030", "cp950", "cp949", "latin-1"]
_SAMPLE = 200_000


def _code_pages(data: bytes, expected: Iterable[str]) -> list[str]:
    """Return the code pages to try, first those in which the most of the expected words appear."""
    words = {word.casefold() for word in expected if not word.isascii()}

    def found(page: str) -> int:
        text = data[:_SAMPLE].decode(page, "replace").casefold()
        return sum(word in text for word in words)

    return sorted(_CODE_PAGES, key=found, reverse=True) if words else _CODE_PAGES


def _candidates(data: bytes, expected: Iterable[str]) -> Iterable[str]:
    """Yield the encodings that the data may be in, the likeliest first."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        yield "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        yield "utf-16"
    elif b"\0" in data[:2]:
        yield "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        yield "utf-8-sig"
        yield from _code_pages(data, expected)


def decode(data: bytes, path: Path, expected: Iterable[str] = ()) -> str:
    """Decode by the byte-order mark, else as UTF-8, else in a code page, and end every line with a newline.

    The code page is the one that shows the `expected` words, or else Windows-1252. A wrong one can garble
    only names and remarks, never digits.
    """
    for candidate in _candidates(data, expected):
        try:
            text = data.decode(candidate)
        except UnicodeError:
            # A stray byte in UTF-8 should not garble all the other letters.
            text = data.decode(candidate, "replace")
            not_ascii = len(text) - len(text.encode("ascii", "ignore"))
            if candidate != "utf-8-sig" or 3 * text.count("\ufffd") > not_ascii:
                continue
        if "\0" in text:
            break
        return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    raise EnkfError(f"{path} is not a text file. Save it as plain text in UTF-8.")


def read_text_file(path: Path) -> str:
    return decode(path.read_bytes(), path)
