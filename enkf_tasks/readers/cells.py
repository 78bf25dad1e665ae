"""The cells of a text table's column, and the numbers in them.

Numbers may have a decimal point or a decimal comma, and marks between their thousands.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from enkf_tasks.errors import EnkfError
from enkf_tasks.readers.interface import ReadRequest

T = TypeVar("T")
_MOST_SHOWN = 3
_OTHER_MARK = {".": ",", ",": "."}
_LEADING = r"[-+]?[1-9]\d{0,2}"
# One mark before three digits could be for decimals or for thousands.
_AMBIGUOUS = re.compile(rf"(?m)^{_LEADING}[.,]\d{{3}}$")
_SHOWS_DECIMAL = {
    mark: re.compile(
        rf"(?m)^(?:{_LEADING}(?:[{other}]\d{{3}})+(?:[{mark}]\d*|[{other}]\d{{3}})"
        rf"|(?!{_LEADING}[{mark}]\d{{3}}$)[-+]?[\d ']*[{mark}]\d+(?:[eEdD][-+]?\d+)?[ °]*[NSEW]?)$"
    )
    for mark, other in _OTHER_MARK.items()
}
_GROUPED = {
    mark: re.compile(rf"{_LEADING}(?:(?:[{other}]\d\d)*[{other} ']\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in _OTHER_MARK.items()
}
_HEMISPHERE = re.compile(r"([\d.,]+) ?°? ?([NSEW])")


@dataclass(frozen=True)
class Cells:
    """A column of text. Each distinct word is kept, and so parsed, only once.

    Row i holds `words[codes[i]]`, and messages call it `row_word` number `lines[i]`. A missing cell is the
    empty word.
    """

    path: Path
    header: str
    words: list[str]
    codes: np.ndarray
    lines: np.ndarray
    row_word: str = "line"

    @classmethod
    def of(cls, path: Path, header: str, cells: Sequence[str] | np.ndarray, lines: np.ndarray) -> "Cells":
        codes, words = pd.factorize(np.asarray(cells, object))
        return cls(path, header, words.tolist(), codes, lines)

    @property
    def first(self) -> str:
        """The first word that is not missing."""
        return next(filter(None, self.words), "")

    def with_words(self, words: Sequence[str]) -> "Cells":
        """Return the same rows, with each word replaced by the one at its position in `words`."""
        codes, distinct = pd.factorize(np.asarray(words, object))
        return replace(self, words=distinct.tolist(), codes=codes[self.codes])

    def joined(self, other: "Cells", between: str) -> "Cells":
        """Join two columns row by row. A row is missing where either of its cells is."""
        codes, pairs = pd.factorize(self.codes * len(other.words) + other.codes)
        left, right = np.divmod(pairs, max(len(other.words), 1))
        both = ((self.words[i], other.words[j]) for i, j in zip(left.tolist(), right.tolist(), strict=True))
        return replace(self, words=[a + between + b if a and b else "" for a, b in both], codes=codes)

    def where(self, word: str) -> str:
        """Name the file and the first line that holds a word, for a message."""
        return f"{self.path}, {self.row_word} {self.lines[np.argmax(self.codes == self.words.index(word))]}"

    def parsed(self, parse: Callable[[str], T], absent: T, complaint: str) -> list[T]:
        """Return `parse` of each word, and `absent` for the missing one.

        Words for which `parse` raises a ValueError are refused with `complaint`.
        """
        results, bad = [], []
        for word in self.words:
            try:
                results.append(parse(word) if word else absent)
            except (ValueError, OverflowError):
                bad.append(word)
                if len(bad) > _MOST_SHOWN + 1:
                    break
        if bad:
            others = [f"'{word[:40]}' ({self.where(word).rpartition(', ')[2]})" for word in bad[1:]]
            if len(others) > _MOST_SHOWN:
                others[_MOST_SHOWN:] = ["more"]
            also = f" The same goes for {', '.join(others)}." if others else ""
            raise EnkfError(f"{self.where(bad[0])}: '{bad[0][:80]}' {complaint}{also}")
        return results


def marks_shown(words: Iterable[str]) -> set[str]:
    """Return the marks, '.' or ',', that some word can only have as its decimal mark."""
    text = "\n".join(words)
    return {mark for mark, pattern in _SHOWS_DECIMAL.items() if pattern.search(text)}


def decimal_mark(cells: Cells, elsewhere: set[str], separator: str, request: ReadRequest) -> str:
    """Return a column's decimal mark, and refuse a column that leaves it open.

    The config decides first, and then the column itself. After them come the marks shown `elsewhere` in the
    file, if the file's separator agrees with them.
    """
    if request.config.decimal:
        return request.config.decimal
    text, key = "\n".join(cells.words), request.key
    # 1.120 beside 963 was not written with three decimals, and semicolons go with decimal commas.
    grouped = separator == ";" or (
        separator != "," and re.search(r"(?m)^\d{3}$", text) and re.search(r"(?m)\.\d\d0$", text)
    )
    if "," not in text and "," not in elsewhere and (elsewhere or not grouped):
        return "."
    own = marks_shown(cells.words)
    if len(own) == 1:
        return own.pop()
    if own:
        word = next(word for word in cells.words if "," in marks_shown([word]))
        raise EnkfError(
            f"{cells.where(word)}: '{word}' is in column '{cells.header}', which has both decimal commas and"
            f" decimal points. Write them all one way, and set {key}.decimal."
        )
    if not (unclear := next(filter(_AMBIGUOUS.fullmatch, cells.words), None)):
        return "," if elsewhere == {","} and separator != "," else "."
    if "," in text:
        if elsewhere == {","} or (not elsewhere and separator == ";"):
            return ","
        if elsewhere == {"."} and separator == ",":
            return "."
    elif "." in elsewhere:
        return "."
    raise EnkfError(
        f"{cells.where(unclear)}: the mark in '{unclear}' could be for decimals or for thousands. Set"
        f" {key}.decimal to ',' or '.'."
    )


def parse_number(word: str, mark: str) -> float:
    """Parse a number that has this decimal mark, or raise a ValueError."""
    other = _OTHER_MARK[mark]
    if "_" in word:
        raise ValueError("Python alone reads this as a number")
    if _GROUPED[mark].fullmatch(word):
        word = re.sub(rf"[{other} ']", "", word)
    if other in word:
        raise ValueError("the wrong mark")
    return float(word.replace(",", ".").lower().replace("d", "e"))


def parse_numbers(cells: Cells, mark: str, key: str, is_position: bool) -> np.ndarray:
    """Parse a column into one number for each row. A position may end in its hemisphere, as 70.5W does."""
    other, text = _OTHER_MARK[mark], "\n".join([word or "nan" for word in cells.words])
    if other not in text and "_" not in text:
        # Nearly always every word is a plain number, and this is several times quicker.
        with suppress(ValueError):
            numbers = np.array(text.replace(",", ".").split("\n"), object).astype(float)
            if len(numbers) == len(cells.words):
                return numbers[cells.codes]

    def parse(word: str) -> float:
        if is_position and (match := _HEMISPHERE.fullmatch(word)):
            return parse_number(match[1], mark) * (-1 if match[2] in "SW" else 1)
        return parse_number(word, mark)

    complaint = (
        f"in column '{cells.header}' is not a number. Correct it, or if it stands for no value, list it in"
        f" {key}.missing."
    )
    return np.array(cells.parsed(parse, np.nan, complaint), float)[cells.codes]
