"""A column of a text table. Each distinct word is kept, and so parsed, only once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

from enkf_tasks.errors import EnkfError

T = TypeVar("T")
_MOST_SHOWN = 3


@dataclass(frozen=True)
class Cells:
    """Row i holds `words[codes[i]]`, and is on line `lines[i]`. A missing cell is the empty word."""

    path: Path
    header: str
    words: list[str]
    codes: np.ndarray
    lines: np.ndarray

    @classmethod
    def of(cls, path: Path, header: str, cells: Sequence[str] | np.ndarray, lines: np.ndarray) -> "Cells":
        codes, words = pd.factorize(np.asarray(cells, object))
        return cls(path, header, words.tolist(), codes, lines)

    @property
    def first(self) -> str:
        return next(filter(None, self.words), "")

    def with_words(self, words: Sequence[str]) -> "Cells":
        """The same rows, each word replaced by the one in its place."""
        codes, distinct = pd.factorize(np.asarray(words, object))
        return replace(self, words=distinct.tolist(), codes=codes[self.codes])

    def joined(self, other: "Cells", between: str) -> "Cells":
        """Row by row, and missing where either is."""
        codes, pairs = pd.factorize(self.codes * len(other.words) + other.codes)
        left, right = np.divmod(pairs, max(len(other.words), 1))
        both = ((self.words[i], other.words[j]) for i, j in zip(left.tolist(), right.tolist(), strict=True))
        return replace(self, words=[a + between + b if a and b else "" for a, b in both], codes=codes)

    def where(self, word: str) -> str:
        return f"{self.path}, line {self.lines[np.argmax(self.codes == self.words.index(word))]}"

    def parsed(self, parse: Callable[[str], T], absent: T, complaint: str) -> list[T]:
        """A result for each word. Words for which `parse` raises ValueError are refused with `complaint`."""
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
            others[_MOST_SHOWN:] = ["more"] * (len(others) > _MOST_SHOWN)
            also = f" The same goes for {', '.join(others)}." if others else ""
            raise EnkfError(f"{self.where(bad[0])}: '{bad[0][:80]}' {complaint}{also}")
        return results
