"""Changing some cells of a text table, and no other byte."""

import codecs
import re
from pathlib import Path

from enkf_tasks.settings.fields import InText

_WIDE = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


def _codec(data: bytes) -> str:
    """Latin-1 gives back the bytes of any encoding in which digits and separators take one each."""
    if b"\0" in data[:2] and not data.startswith(codecs.BOM_UTF32_BE):
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return next((codec for mark, codec in _WIDE.items() if data.startswith(mark)), "latin-1")


def _fitted(value: float, width: int) -> str:
    """As many decimals as fit. Always with a point, or a Fortran format would put in its own."""
    forms = [f"{value:#.{decimals}f}" for decimals in range(min(width, 17), -1, -1)]
    forms += [f"{value:#.{decimals}e}" for decimals in range(min(width, 17), -1, -1)]
    fitting = [form for form in forms if len(form) <= width]
    return min(fitting, key=lambda form: abs(float(form) - value)) if fitting else f"{value:.0f}"


class TextTable:
    """Lines count from 1."""

    def __init__(self, path: Path) -> None:
        data = path.read_bytes()
        self._codec = _codec(data)
        self._lines = re.findall(r"[^\r\n]*(?:\r\n|\r|\n|$)", data.decode(self._codec))

    def span(self, line: int, layout: InText) -> tuple[int, int]:
        """Where the value stands in its line, without the blanks and quotes round it."""
        text, separator = self._lines[line - 1], re.escape(layout.separator)
        if layout.separator == " ":
            cells = list(re.finditer(r'("[^"]*"|[^ \t\r\n])+', text))
        else:
            cells = list(
                re.finditer(rf'(?:^|(?<={separator}))(?: *"(?:[^"]|"")*")?[^{separator}\r\n]*', text)
            )
        if layout.position >= len(cells):
            return 0, 0
        cell = cells[layout.position]
        around = ' \t"'
        return cell.end() - len(cell[0].lstrip(around)), cell.start() + len(cell[0].rstrip(around))

    def cell(self, line: int, layout: InText) -> str:
        return self._lines[line - 1][slice(*self.span(line, layout))] if line <= len(self._lines) else ""

    def blanks_before(self, line: int, begin: int) -> int:
        return begin - len(self._lines[line - 1][:begin].rstrip(" "))

    def replace(self, line: int, layout: InText, value: float) -> None:
        begin, end = self.span(line, layout)
        word = repr(float(value))
        if layout.aligned:
            blanks = self.blanks_before(line, begin)
            begin -= blanks if blanks == begin else max(blanks - 1, 0)
            word = _fitted(value, end - begin).rjust(end - begin)
        text = self._lines[line - 1]
        self._lines[line - 1] = text[:begin] + word.replace(".", layout.decimal) + text[end:]

    def save(self, path: Path) -> None:
        path.write_bytes("".join(self._lines).encode(self._codec))
