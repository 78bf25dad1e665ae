"""Recognising and converting physical units with UDUNITS."""

import re
import unicodedata

import cf_units
import numpy as np

# Spellings that people use, and that UDUNITS lacks or reads as something else (C is the coulomb, mb the
# millibarn and kt the kilotonne).
_SPELLINGS = {
    r"(°|o|deg(rees?|\.)?|grad(en)?)?[ _]?c(elsius|entigrade)?": "degC",
    r"(°|o|deg(rees?|\.)?)?[ _]?f(ahrenheit)?": "degF",
    r"(°|deg(rees?|\.)?)[ _]?k(elvin)?": "K",
    r"cfs|cusecs?|cubic feet per second": "ft3/s",
    r"(delta_|δ)(°|deg)c": "K",
    r"(delta_|δ)(°|deg)f": "degR",
    r"cms|cumecs?|m3s(-1)?|cubic met(er|re)s per second": "m3/s",
    r"ls-1": "l/s",
    r"ms-1": "m/s",
    r"mb|hpa": "hPa",
    r"kts?|kn": "knot",
    r"mph": "mile/hour",
    r"kph|kmh": "km/hour",
    r"psu|pss(-?78)?": "1e-3",
    r"frac(tion)?|\(?0 ?(-|to) ?1\)?|(dimension|unit)less|v/v": "1",
    r"pct|vol[-. ]*%|% ?(vol\.?|v/v)": "%",
}
# Units in a header that is written all in capitals. UDUNITS would take S for the siemens.
_IN_CAPITALS = re.compile(r"([CMK]?M|FT|IN|L|[MK]?G)[23]?(/(S|H|D|DAY|L|M[23]|KG))?|[KH]?PA|[DM]BAR")
# UDUNITS drops the zero of a temperature scale that has a factor, so such a scale is built from its degree
# and from how many degrees its zero lies above absolute zero.
_TEMPERATURE_SCALES = {"degC": ("K", 273.15), "degF": ("degR", 459.67)}
_FACTOR = re.compile(
    r"(?i)(?:(?!1/10)(\d*\.?\d+(?:e[-+]?\d+)?)|1/(10+)|(tenths?|hundredths?)(?: of)?(?: an?)?)[ *]*(\D.*)"
)
# A length, and then the level that it is measured from: m AOD, ft NAVD88, cm t.o.v. NAP, m a.s.l. or mNN.
_WITH_DATUM = re.compile(
    r"((?i:[cm]?m|ft|feet|foot|(?:centi|milli)?met(?:er|re)s?))"
    r"(,? (?i:above|below|relative to|rel\.?|re|from|t\.?o\.?v\.?|boven|onder|über|unter|[üu]\.) ?\S.*"
    r"| ?[-+] ?[A-Z]{2,}\d*| ?(?i:[ab]\.?(?:m\.?)?(?:[sg]\.?l|o\.?d|g\.?s)\.?)"
    r"| (?!HG|DAY|HR|YR|SEC|MIN|S?WE)[A-Z]{2,}[-\d ]*|A[HO]D|NAP|NH?N|NGF)"
)
# The units that are still recognisable among other words, where UDUNITS would take "at" or "dam" for one.
_IN_WORDS = re.compile(
    r"(?i)(?<![^\s(\[,:=/])(?<!\d )((?:0\.0*1 ?|1/10+ ?|(?:tenth|hundredth)s? (?:of )?(?:an? )?)?"
    r"(?:cubic (?:feet|met(?:er|re)s) per second"
    r"|(?:°|deg(?:rees?)?|grad(?:en)?) ?(?:C(?:elsius)?|F(?:ahrenheit)?|K)|celsius|fahrenheit|kelvin"
    r"|(?:[cmk]?m|ft|[mµuk]?g|l|W)[23²³]?/[a-z]+[23²³]?|[hk]?Pa|[md]bar|cfs|cms|m3s|knots|mph|pct|percent|%"
    r"|(?:[cmk]?m|ft|feet|inch(?:es)?|(?:milli|centi|kilo)?met(?:er|re)s)"
    r"(?:[23]? [a-z]+-\d| per [a-z]+| (?:above|below) [\w ]+)?))(?![^\s)\],;.])"
)
_SALINITY = r"psu|pss(-?78)?|ppt|1|1\.?0?e-0?3|0?\.001|g ?/ ?kg|g kg-1|‰"


def _respelt(text: str) -> str | None:
    return next((name for pattern, name in _SPELLINGS.items() if re.fullmatch(pattern, text.lower())), None)


def split_datum(text: str) -> tuple[str, str]:
    """Split units such as 'ft NAVD88' into 'ft' and the datum 'NAVD88'. Other units have an empty datum."""
    match = _WITH_DATUM.fullmatch(text.strip())
    return (match[1].lower(), match[2].strip(", ")) if match else (text, "")


def _with_factor(text: str) -> str | None:
    """Spell units such as '0.1 °C' or 'tenths of mm' for UDUNITS, or return None if they need no help."""
    if not (match := _FACTOR.fullmatch(text)):
        return None
    number, divisor, word, rest = match.groups()
    if number and not _respelt(rest):
        return None
    if number:
        factor = float(number)
    elif divisor:
        factor = 1 / float(divisor)
    else:
        factor = 0.1 if word.lower().startswith("tenth") else 0.01
    unit = _respelt(rest) or rest
    if unit in _TEMPERATURE_SCALES and factor:
        degree, zero = _TEMPERATURE_SCALES[unit]
        return f"({factor!r} {degree}) @ {zero / factor!r}"
    return f"{factor!r} ({unit})"


def _unit(text: str) -> cf_units.Unit:
    # Superscripts become plain digits, and the ordinal º, which keyboards offer for °, an o.
    plain = unicodedata.normalize("NFKC", text.strip()).replace("\u2212", "-").replace("\u03bc", "u")
    plain = split_datum(plain)[0]
    if _IN_CAPITALS.fullmatch(plain):
        plain = plain.lower()
    with cf_units.suppress_errors():
        return cf_units.Unit(_respelt(plain) or _with_factor(plain) or plain)


def units_among_words(text: str) -> list[str]:
    """Return the common units that a name or a sentence mentions, such as 'cm' in 'level_cm'.

    A length that follows a number, as in 'wind at 10 m', tells a place and is passed over.
    """
    return list(filter(is_unit, _IN_WORDS.findall(text.replace("_", " "))))


def units_at_end(name: str) -> str:
    """Return the common units in which a name such as 'Q in l/s' ends, or else the empty word."""
    name = name.replace("_", " ")
    return next((units for units in units_among_words(name) if name.endswith(units) and name != units), "")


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
