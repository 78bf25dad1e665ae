"""Physical units, by UDUNITS."""

import re

import cf_units
import numpy as np

# Spellings that people use, and that UDUNITS lacks or reads as something else (C is the coulomb).
_SPELLINGS = {
    r"(°|deg(rees?)?)?[ _]?c(elsius)?": "degC",
    r"(°|deg(rees?)?)?[ _]?f(ahrenheit)?": "degF",
    r"(°|deg(rees?)?)[ _]?k(elvin)?": "K",
    r"cfs": "ft3/s",
}


def _unit(text: str) -> cf_units.Unit:
    known = (name for pattern, name in _SPELLINGS.items() if re.fullmatch(pattern, text.strip().lower()))
    with cf_units.suppress_errors():
        return cf_units.Unit(next(known, text))


def is_unit(text: str) -> bool:
    try:
        return _unit(text).is_udunits()
    except ValueError:
        return False


def convert(values: np.ndarray, units: str, to: str) -> np.ndarray:
    """Raises ValueError if either is unknown or they measure different things."""
    return np.asarray(_unit(units).convert(values, _unit(to)))
