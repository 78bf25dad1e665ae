"""Recognising and converting physical units with UDUNITS."""

import re
import unicodedata

import cf_units
import numpy as np

# Spellings that people use, and that UDUNITS lacks or reads as something else (C is the coulomb, mb the
# millibarn and kt the kilotonne).
_SPELLINGS = {
    r"(°|o|deg(rees?|\.)?)?[ _]?c(elsius|entigrade)?": "degC",
    r"(°|o|deg(rees?|\.)?)?[ _]?f(ahrenheit)?": "degF",
    r"(°|deg(rees?|\.)?)[ _]?k(elvin)?": "K",
    r"cfs|cusecs?|cubic feet per second": "ft3/s",
    r"cms|cumecs?|m3s-1|cubic met(er|re)s per second": "m3/s",
    r"ls-1": "l/s",
    r"ms-1": "m/s",
    r"mb|hpa": "hPa",
    r"kts?|kn": "knot",
    r"mph": "mile/hour",
    r"kph|kmh": "km/hour",
    r"psu|pss(-?78)?": "1e-3",
}
_SALINITY = r"psu|pss(-?78)?|ppt|1|1\.?0?e-0?3|0?\.001|g ?/ ?kg|g kg-1|‰"


def _unit(text: str) -> cf_units.Unit:
    # Superscripts become plain digits, and the ordinal º, which keyboards offer for °, an o.
    plain = unicodedata.normalize("NFKC", text.strip()).replace("\u2212", "-").replace("\u03bc", "u")
    known = (name for pattern, name in _SPELLINGS.items() if re.fullmatch(pattern, plain.lower()))
    with cf_units.suppress_errors():
        return cf_units.Unit(next(known, plain))


def is_unit(text: str) -> bool:
    try:
        return _unit(text).is_udunits()
    except ValueError:
        return False


def standard_spelling(text: str) -> str | None:
    """Return a spelling that UDUNITS reads as the text is meant, or None if the text is not a unit."""
    return str(_unit(text)) if is_unit(text) else None


def is_salinity(text: str) -> bool:
    """Tell whether units are one of the many names for the scale on which seawater has about 35."""
    return bool(re.fullmatch(_SALINITY, text.strip().lower()))


def convert(values: np.ndarray, units: str, to: str) -> np.ndarray:
    """Convert values, or raise a ValueError if a unit is unknown or the two measure different things."""
    given, wanted = _unit(units), _unit(to)
    # UDUNITS also converts to reciprocals and logarithms, which is never what a mismatch means here.
    zero, one, two = given.convert(np.arange(3.0), wanted)
    if not np.isfinite(zero) or not np.isclose(two - one, one - zero, rtol=1e-6, atol=0):
        raise ValueError(f"'{units}' is not proportional to '{to}'")
    return np.asarray(given.convert(values, wanted))


def convertible(units: str, to: str) -> bool:
    try:
        convert(np.zeros(1), units, to)
    except ValueError:
        return False
    return True
