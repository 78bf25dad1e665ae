"""Quality flags in NetCDF files: which values of a flag are bad, and which variables it speaks of.

The attributes are those of the CF conventions, sections 3.4 and 3.5.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from enkf_tasks.config.observations import Accepted, LimitsConfig
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE
from enkf_tasks.readers.interface import accepts, first_values, normal_name

_BAD = (
    r"bad|fail|suspect|suspicious|reject|invalid|erroneous|doubtful|dubious|questionable|worst|poor|wrong"
    r"|unuse?able|unreliable|unacceptable|corrupt|(?<!un)contaminated|incorrect|abnormal|cloudy"
    r"|non_?functional|malfunction|(?<!de)fault|missing|no_data|low_quality|quality_low|do_not_use"
    r"|out(side)?_(of_)?([a-z]+_)?(range|bounds|limits)"
    r"|not_(enough_)?(good|ok|valid|use?able|reliable|accept|pass|success|recommended)"
)
_SPEAKS_AGAINST = re.compile(rf"(?<!not_)(?<!no_)(?<!non_)(?:{_BAD})")
_GOOD = r"good|pass(ed)?($|_)|best|excellent|accept|nominal|normal|(high|medium)_quality"
_GOOD += r"|(^|_)(ok|valid|use?able|clear)($|_)|no_(error|problem|rain|ice|snow|cloud)"
_UNCHECKED = r"no_(qc|quality)|(not_|un)(evaluated|checked|tested)|unknown"
_MENDED = r"correct|changed|adjusted|interpolated|estimated"
_CIRCUMSTANCES = r"real_?time|delayed|provisional|microwave|^(mixed|day(time)?|night(time)?)$"
_HARMLESS = re.compile(rf"no[nt]?_(?:{_BAD})|{_GOOD}|{_UNCHECKED}|{_MENDED}|{_CIRCUMSTANCES}")
_FLAG_WORDS = r"(?:qc|qf|qa|qual|quality|flags?|qcflags?|quality_(?:control|level|code)|status_flags?)"
_FLAG_NAME = re.compile(
    rf"(?:{_FLAG_WORDS}_)*{_FLAG_WORDS}"
    rf"|(?P<before>.+?)(?:_{_FLAG_WORDS})+(?:_agg)?|(?:{_FLAG_WORDS}_)+(?P<after>.+)"
)
# The names by which a flag may call a coordinate, whatever that coordinate's variable is called.
_POSITION = ("position", "pos", "location", "geolocation")
_CALLED = {LONGITUDE: ("lon", "longitude", *_POSITION), LATITUDE: ("lat", "latitude", *_POSITION)}
_OCEAN_TABLE = re.compile(r"(?i)(argo|oceansites|copernicus).* table 2$")


@dataclass(frozen=True)
class FlagScale:
    """What the values of a quality flag mean. This base class is for a flag of which nothing is known."""

    def judge(self, flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Tell which flags are bad, and which others may be bad for all that is known."""
        # On every scale in common use, 0 says that no fault was found.
        return np.zeros(len(flags), bool), ~accepts([0, ""], flags)

    def rule(self) -> str:
        """Say in a few words which rows the flag keeps. The text is empty if it can reject none."""
        return ""

    def doubt(self) -> str:
        """Say what is not known of the flag, as the end of a sentence."""
        return "it is not known which of its values are good"


def describe_accepted(accepted: Accepted) -> str:
    """Write the values that a flag accepts as a reader would, as in '0 to 3, empty'."""

    def word(each: float | str | LimitsConfig) -> str:
        if not isinstance(each, LimitsConfig):
            return (each or "empty") if isinstance(each, str) else f"{each:g}"
        if each.min is None or each.max is None:
            return f"up to {each.max:g}" if each.min is None else f"from {each.min:g}"
        return f"{each.min:g} to {each.max:g}"

    return ", ".join(map(word, accepted))


def _unknown_meanings(meanings: Sequence[str]) -> str:
    shown = ", ".join(first_values(np.array(meanings, object)))
    return f"it is not known whether these of its meanings are bad: {shown}"


@dataclass(frozen=True)
class GoodValues(FlagScale):
    """A scale that a format lays down, on which any value but the `good` ones is bad."""

    good: Accepted

    def judge(self, flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return ~accepts(self.good, flags), np.zeros(len(flags), bool)

    def rule(self) -> str:
        return f"keeps {describe_accepted(self.good)}"


@dataclass(frozen=True)
class _ListedValues(FlagScale):
    """The `flag_values` of a file with their meanings. If some are bad, so is a value that is not listed."""

    meanings: Sequence[tuple[float | str, str]]

    def _with(self, verdict: str) -> Accepted:
        return [value for value, meaning in self.meanings if _verdict(meaning) == verdict]

    def judge(self, flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        good, unclear = accepts([*self._with("good"), ""], flags), accepts(self._with("unclear"), flags)
        if self._with("bad"):
            # Some files write a digit for each of several tests, which is on no scale that they list.
            unclear |= accepts([LimitsConfig(min=111_111)], flags) & ~accepts(self._with("bad"), flags)
            return ~(good | unclear), unclear & ~good
        return np.zeros(len(flags), bool), ~good

    def rule(self) -> str:
        bad = self._with("bad")
        return f"leaves out {describe_accepted(bad)}" if bad else ""

    def doubt(self) -> str:
        unclear = [meaning for _, meaning in self.meanings if _verdict(meaning) == "unclear"]
        return _unknown_meanings(unclear) if unclear else "its values are not among its flag_values"


@dataclass(frozen=True)
class _Bits(FlagScale):
    """The `flag_masks` of a file. Each condition is a mask, the value under that mask, and a meaning."""

    conditions: Sequence[tuple[int, int, str]]

    def _with(self, verdict: str) -> list[tuple[int, int, str]]:
        return [each for each in self.conditions if _verdict(each[2]) == verdict]

    def judge(self, flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = np.isfinite(flags)
        bits = np.where(known, flags, 0).astype(np.int64)

        def any_holds(verdict: str) -> np.ndarray:
            holds = np.zeros(len(flags), bool)
            for mask, value, _ in self._with(verdict):
                holds |= (bits & mask) == value
            return np.asarray(holds & known)

        return any_holds("bad"), any_holds("unclear")

    def rule(self) -> str:
        bad = [meaning for _, _, meaning in self._with("bad")]
        return f"leaves out {', '.join(bad)}" if bad else ""

    def doubt(self) -> str:
        return _unknown_meanings([meaning for _, _, meaning in self._with("unclear")])


@cache
def _verdict(meaning: str) -> str:
    """Tell whether a word of `flag_meanings` is good, bad or unclear."""
    if re.match(r"no_\w+_(fault|fail|malfunction|problem|issue|error)", word := normal_name(meaning)):
        return "good"
    if _SPEAKS_AGAINST.search(word):
        return "bad"
    return "good" if _HARMLESS.search(word) else "unclear"


def _entries(attribute: Any) -> list[Any]:
    """Return the entries of `flag_values` or `flag_masks`, which some files give as text such as '0b, 1b'."""
    if not isinstance(attribute, str):
        return list(np.ravel(attribute).tolist())
    words = re.findall(r"-?\w+", attribute)
    return [int(match[1]) if (match := re.fullmatch(r"(-?\d+)[bsL]?", word)) else word for word in words]


@cache
def _is_flag_name(name: str) -> re.Match[str] | None:
    return _FLAG_NAME.fullmatch(normal_name(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name)))


def scale_of(name: str, dtype: Any, attributes: Mapping[str, Any]) -> FlagScale | None:
    """Return a NetCDF variable's scale, or None if neither its attributes nor its name make it a flag."""
    named = _is_flag_name(name) and str(attributes.get("units", "")).strip() in ("", "1", "none")
    described = "flag_values" in attributes or "flag_masks" in attributes
    in_table = _OCEAN_TABLE.search(str(attributes.get("conventions", "")).strip())
    if not (named or described or in_table or str(attributes.get("standard_name", "")).endswith("_flag")):
        return None
    meanings = re.findall(r"[^\s,]+", " ".join(map(str, np.ravel(attributes.get("flag_meanings", "")))))
    values, masks = (_entries(attributes.get(key, [])) for key in ("flag_values", "flag_masks"))
    if masks and len(masks) == len(meanings) == len(values or masks):
        if dtype not in (str, "S1") and all(isinstance(each, int) for each in masks + values):
            # In a signed type the highest bit is a negative number, and in an unsigned one it is not.
            width = 2 ** min(8 * dtype.itemsize, 63)
            conditions = zip(masks, values or masks, meanings, strict=True)
            return _Bits([(mask % width, value % width, meaning) for mask, value, meaning in conditions])
    elif values and not masks and len(values) == len(meanings):
        return _ListedValues(list(zip(values, meanings, strict=True)))
    return GoodValues([0, 1, 2, 5, 7, 8, ""]) if in_table else FlagScale()


def attribute_flags(
    flags: Sequence[str], ancillary: Mapping[str, Sequence[str]], roles: Mapping[str, str | None]
) -> tuple[dict[str, list[str]], list[str], list[str]]:
    """Find out which variables each of a file's `flags` speaks of. All go by their paths.

    `ancillary` gives every variable of the file its ancillary variables, and `roles` the coordinate that it
    is, if any. Returned are the flags of each variable, the flags that hold for any value (such as `qc` or
    `quality_level`), and the stray ones, whose names say neither.
    """

    def plain(name: str) -> str:
        return name.casefold().replace("_", "").replace("-", "").replace(" ", "")

    is_flag = set(flags)
    own = {name: [each for each in linked if each in is_flag] for name, linked in ancillary.items()}
    linked = {flag for each in own.values() for flag in each}
    by_name: dict[str, list[str]] = {}
    by_role: dict[str, list[str]] = {}
    for name, role in roles.items():
        by_name.setdefault(plain(name), []).append(name)
        if role and name not in is_flag:
            for word in _CALLED.get(role, (role,)):
                by_role.setdefault(word, []).append(name)
    general: list[str] = []
    stray: list[str] = []
    for flag in flags:
        group, slash, last = flag.rpartition("/")
        if not (match := _is_flag_name(last)):
            continue
        subject = plain(match["before"] or match["after"] or "")
        subjects = by_name.get(plain(group + slash) + subject) or by_role.get(subject, [])
        for name in subjects:
            own[name] = list(dict.fromkeys([*own[name], flag]))
        if not subjects and flag not in linked:
            (stray if subject else general).append(flag)
    return own, general, stray
