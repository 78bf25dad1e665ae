"""Numbers as models write them in text, and new numbers in the same style."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

# Fortran has the letters D and Q too, and drops the letter before an exponent of three digits.
_NUMBER = re.compile(
    rb"[\s\"]*(?P<mantissa>[-+]?(?=\.?\d)\d*(?:\.(?P<decimals>\d*))?)"
    rb"(?:(?P<letter>[EeDdQq])(?P<power>[-+]?\d+)|(?(decimals)(?P<bare>[-+]\d{3})|(?!)))?[\s\"]*"
)
_NOT_FINITE = re.compile(rb"\s*[-+]?(nan|inf|infinity)\s*", re.I)
_DIGITS_AS_ZERO = bytes.maketrans(b"123456789", b"0" * 9)
_ALL_DIGITS = 17


def parse(field: bytes) -> float | None:
    """Return the number in a field, which may have blanks or quotes around it, or None if it has none."""
    if match := _NUMBER.fullmatch(field):
        return float(match["mantissa"] + b"e" + (match["power"] or match["bare"] or b"0"))
    return float(field) if _NOT_FINITE.fullmatch(field) else None


def parse_all(fields: Sequence[bytes]) -> list[float | None]:
    """Return what `parse` does for each field, but more quickly where all are spelt as Python's numbers."""
    if b"_" not in b"".join(fields):
        try:
            return list(map(float, fields))
        except ValueError:
            pass
    return list(map(parse, fields))


def _shows_a_format(fields: Sequence[bytes]) -> bool:
    """Tell whether numbers have equal decimals by design, and not by chance as 0.25 and 0.75 have."""
    seen = set()
    for match in filter(None, map(_NUMBER.fullmatch, fields)):
        seen.add(digits := match["mantissa"].replace(b".", b"").lstrip(b"+-0"))
        if len(seen) > 4 or len(digits) > 3 or not digits or digits.endswith(b"0"):
            return True
    return False


@dataclass(frozen=True)
class Style:
    """How some numbers are written: with so many `decimals`, or else with all their digits."""

    decimals: int | None
    letter: str
    """The letter of their exponents, or nothing if none has an exponent."""

    @classmethod
    def of(cls, fields: Sequence[bytes], is_fixed: bool) -> Self:
        """Return the style of these fields, whose width may be fixed."""
        patterns = {field.translate(_DIGITS_AS_ZERO) for field in fields}
        numbers = [match for pattern in patterns if (match := _NUMBER.fullmatch(pattern))]
        letter = min((match["letter"] for match in numbers if match["letter"]), default=b"").decode()
        forms = {(len(m["decimals"] or b""), bool(m["letter"] or m["bare"])) for m in numbers}
        decimals = forms.pop()[0] if len(forms) == 1 else 0
        if is_fixed:
            return cls(decimals or None, letter)
        is_meant = decimals > 1 and _shows_a_format(fields)
        return cls(decimals if is_meant else None, letter)

    def _spellings(self, value: float) -> Iterator[str]:
        """Yield a number in this style, and then in ever shorter ways."""
        if self.decimals is None:
            shortest = repr(value)
            yield shortest if "." in shortest else shortest.replace("e", ".0e")
        else:
            for decimals in range(self.decimals, -1, -1):
                yield f"{value:#.{decimals}{'e' if self.letter else 'f'}}"
        # There is always a decimal point, since Fortran would otherwise put one where its format says.
        for digits in range(_ALL_DIGITS, 0, -1):
            yield f"{value:#.{digits}g}"

    def write(self, value: float, room: int | None = None) -> bytes | None:
        """Return a number in at most `room` characters, or None if it cannot be so short."""
        for text in self._spellings(value):
            if room is None or len(text) <= room:
                return text.replace("e", self.letter or "e").encode()
        return None
