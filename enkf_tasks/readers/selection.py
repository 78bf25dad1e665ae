"""Which rows hold the values that `select` or `flags` accept."""

import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd

from enkf_tasks.config.observations import Accepted, LimitsConfig

_MOST_CHOICES = 12


def as_number(word: str) -> float:
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return np.nan


def _folded(word: str) -> str:
    """Without case, but for single letters: agencies give the flags e and E different meanings."""
    word = unicodedata.normalize("NFKC", word)
    return word.casefold() if word[1:] else word


def _near(numbers: np.ndarray, wanted: float) -> np.ndarray:
    """0.1 is also the 0.1 that was stored as float32. Whole numbers may be names, and must be exact."""
    return np.isclose(numbers, wanted, rtol=0 if wanted % 1 == 0 else 1e-7, atol=0)


def accepts(accepted: Accepted, values: np.ndarray) -> np.ndarray:
    """`values` are numbers or words. The number 7 fits the word '007'; the word '' fits a missing value."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    numeric = values.dtype.kind == "f"
    numbers = distinct if numeric else np.array([as_number(word) for word in distinct], float)
    fits = np.zeros(len(distinct), bool)
    words = np.array([] if numeric else [_folded(word) for word in distinct], object)
    for each in accepted:
        if isinstance(each, LimitsConfig):
            low, high = -np.inf if each.min is None else each.min, np.inf if each.max is None else each.max
            fits |= ((numbers >= low) | _near(numbers, low)) & ((numbers <= high) | _near(numbers, high))
        elif not isinstance(each, str):
            fits |= _near(numbers, each)
        elif not numeric:
            fits |= words == _folded(each.strip())
        else:
            fits |= _near(numbers, as_number(each)) if each else np.isnan(numbers)
    return fits[codes]


def choices(values: np.ndarray) -> list[str]:
    """The first few distinct values, for a message."""
    distinct = pd.unique(values)
    shown = [f"{each:.10g}" if isinstance(each, float) else str(each) for each in distinct[:_MOST_CHOICES]]
    return shown + ["..."] * (len(distinct) > _MOST_CHOICES)


@dataclass(frozen=True)
class Choices:
    """What a column of one file has, and for each entry of its `select` whether some row fits."""

    name: str
    shown: list[str]
    found: list[bool]

    @classmethod
    def of(cls, name: str, accepted: Accepted, values: np.ndarray) -> "Choices":
        distinct = pd.unique(values)
        return cls(name, choices(distinct), [bool(accepts([each], distinct).any()) for each in accepted])
