"""Axes: their range, and round numbers or dates to mark on them."""

import datetime as dt
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from enkf_tasks.clock import Clock

_DAY = 86400
_SECONDS = (1, 5, 15, 30, 60, 120, 300, 900, 1800, 3600, 7200, 10800, 21600, 43200)
_SECONDS_AND_DAYS = (*_SECONDS, *(days * _DAY for days in (1, 2, 5, 7, 14)))
_MONTHS = (1, 2, 3, 6, *(12 * years * 10**power for power in range(6) for years in (1, 2, 5)))
_MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_DAY_PATTERN = "{0.day} {1}"
MINUS = "\N{MINUS SIGN}"


@dataclass(frozen=True)
class Scale:
    """`low` is at the left or the bottom, and may be the larger."""

    low: float
    high: float
    ticks: Sequence[tuple[float, str]]
    label: str = ""
    log: bool = False

    def position(self, values: np.ndarray | float) -> np.ndarray:
        """From 0 at `low` to 1 at `high`."""
        if not self.log:
            return (np.asarray(values, float) - self.low) / (self.high - self.low)
        return np.log(np.maximum(values, self.low / 10) / self.low) / math.log(self.high / self.low)

    def reversed(self) -> "Scale":
        return replace(self, low=self.high, high=self.low)


def _step(span: float, most: int) -> float:
    power = 10.0 ** math.floor(math.log10(span / most))
    return next(power * each for each in (1, 2, 5, 10) if power * each * most >= span * (1 - 1e-9))


def _text(value: float, step: float, largest: float) -> str:
    digits = -math.floor(math.log10(step) + 1e-9)
    if 1e-3 <= largest < 1e6:
        text = f"{value:,.{max(digits, 0)}f}" if largest >= 1e4 else f"{value:.{max(digits, 0)}f}"
    else:
        mantissa, _, power = f"{value:.{max(math.floor(math.log10(largest) + 1e-9) + digits, 0)}e}".partition(
            "e"
        )
        text = f"{float(mantissa):.12g}e{int(power)}" if value else "0"
    return text.replace("-", MINUS)


def _multiples(low: float, high: float, step: float) -> list[float]:
    return [k * step for k in range(math.ceil(low / step - 1e-9), math.floor(high / step + 1e-9) + 1)]


def linear(low: float, high: float, label: str = "", most: int = 5, whole: bool = False) -> Scale:
    """With `whole`, ticks are at whole numbers."""
    if not high - low > 1e-9 * max(abs(low), abs(high), 1e-250):
        room = abs(low) / 10 if abs(low) > 1e-250 else 1
        low, high = low - room, high + room
    step = max(_step(high - low, most), whole)
    values = _multiples(low, high, step)
    largest = max(map(abs, [*values, step]))
    return Scale(low, high, [(value, _text(value, step, largest)) for value in values], label)


def degrees(low: float, high: float, sides: str) -> Scale:
    """`sides` is WE or SN."""
    scale = linear(low, high)
    step = next((each for each in (10, 20, 30, 60) if high - low <= 6.1 * each), 90) if high - low > 30 else 0
    ticks = []
    for value in _multiples(low, high, step) if step else (value for value, _ in scale.ticks):
        turned = round((value + 180) % 360 - 180, 9)
        ticks.append((value, f"{abs(turned):.9g}°" + sides[turned > 0] * (turned not in (0, -180))))
    return replace(scale, ticks=ticks)


def covering(values: np.ndarray, also: Sequence[float] = (), log: bool = False) -> Scale:
    """A y axis. With `log` it is logarithmic if the values span orders of magnitude."""
    values = values[np.abs(values) < 1e300]
    if log and len(positive := values[values > 0]) and positive.max() > 100 * np.quantile(positive, 0.1):
        last = math.ceil(math.log10(positive.max()))
        first = max(math.floor(math.log10(positive.min())), last - 16)
        powers = range(last, first - 1, -((last - first) // 5 + 1))
        ticks = [(10.0**k, _text(10.0**k, 10.0**k, 10.0**k)) for k in powers]
        return Scale(10.0**first, 10.0**last, ticks, log=True)
    every = np.append(values, also or ([] if len(values) else [0.0]))
    low, high = float(every.min()), float(every.max())
    room = (high - low) * 0.06
    return linear(0, 1) if low == high == 0 else linear(low - room * (low != 0), high + room)


def dates(clock: Clock, low: float, high: float, most: int = 5) -> Scale:
    """On the clock's own calendar."""
    if not clock.calendar:
        return linear(low, high, "time", most + 1)
    origin, first = clock.moment(0), clock.moment(low)
    midnight = first.replace(hour=0, minute=0, second=0, microsecond=0)
    since = (first - midnight).total_seconds()
    if step := next((each for each in _SECONDS_AND_DAYS if high - low <= most * each), None):
        moments = [midnight + dt.timedelta(seconds=t) for t in _multiples(since, since + high - low, step)]
        pattern = (
            _DAY_PATTERN if step >= _DAY else "{0.hour:02}:{0.minute:02}" + ":{0.second:02}" * (step < 60)
        )
        label = (
            str(first.year)
            if step >= _DAY
            else f"from {first.day} {_MONTH_NAMES[first.month - 1]} {first.year}"
        )
    else:
        step, last = (
            next(each for each in _MONTHS if high - low <= most * each * 30.5 * _DAY),
            clock.moment(high),
        )
        months = _multiples(first.year * 12 + first.month - 1, last.year * 12 + last.month - 1, step)
        moments = [midnight.replace(year=int(k // 12), month=int(k % 12) + 1, day=1) for k in months]
        pattern, label = "{0.year}" if step >= 12 else "{1} {0.year}", ""
    ticks = []
    for each in moments:
        new_day = not (each.hour or each.minute or each.second) and "hour" in pattern
        text = (_DAY_PATTERN if new_day else pattern).format(each, _MONTH_NAMES[each.month - 1])
        ticks.append(((each - origin).total_seconds(), text))
    return Scale(low, high, [tick for tick in ticks if low <= tick[0] <= high], label)
