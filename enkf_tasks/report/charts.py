"""What a figure shows, apart from how it is drawn: its numbers, its axes and its words."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

import numpy as np

from enkf_tasks.clock import Clock
from enkf_tasks.errors import EnkfError

Columns = Mapping[str, Any]
Made = TypeVar("Made")


class NoSuchFigure(EnkfError):
    """The run lacks what a figure would show. The page leaves such a figure out."""


def available(makers: Iterable[Callable[..., Made]], *arguments: Any) -> list[Made]:
    """Call each maker of a figure with the arguments, and return the figures that the run can have."""
    made = []
    for make in makers:
        with suppress(NoSuchFigure):
            made.append(make(*arguments))
    return made


@dataclass(frozen=True)
class Scale:
    """An axis of a figure. `low` is at the left or the bottom, and may be the larger.

    With a `clock`, the values are its times. `named` has the only ticks of an axis whose numbers say little.
    """

    low: float
    high: float
    label: str = ""
    kind: Literal["number", "whole number", "longitude", "latitude"] = "number"
    clock: Clock | None = None
    named: Mapping[float, str] = field(default_factory=dict)

    def for_table(self, values: np.ndarray) -> Any:
        """Return the values as a table gives them, which is as dates if the clock has a calendar."""
        if self.clock and self.clock.calendar:
            return [self.clock.moment(time).isoformat() for time in values]
        return values


@dataclass(frozen=True)
class Curve:
    """One series of a chart. A band is the area from `y` up to `upper`. Unknown values are NaN.

    A line of few points has a dot at each, unless it is plain.
    """

    label: str
    x: np.ndarray
    y: np.ndarray
    colour: str
    kind: Literal["line", "plain", "dashed", "dots", "bars", "band"] = "line"
    upper: np.ndarray | None = None
    backdrop: bool = False
    """Whether the curve may run off the chart, whose scale is then that of the others."""


@dataclass(frozen=True, kw_only=True)
class Chart:
    """The words of any figure.

    `name` is that of the public function that returns the figure, and `subject` is its source or variable.
    `extent` says which cycles or which level it covers, and `note` how to read it.
    """

    name: str
    title: str
    x: Scale
    subject: str = ""
    extent: str = ""
    note: str = ""

    def table(self) -> Columns:
        """Return the numbers that are drawn, by column."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class CurveChart(Chart):
    """Curves over one axis. Those with no known value are left out.

    A horizontal line marks `reference`. The y axis of `magnitudes` starts at zero, or is logarithmic if they
    span orders of magnitude or `logarithmic` says so. `rows` has further columns that identify each point in
    the table.
    """

    curves: Sequence[Curve]
    reference: float | None = None
    magnitudes: bool = False
    logarithmic: bool = False
    legend: bool = True
    rows: Columns = field(default_factory=dict)

    def __post_init__(self) -> None:
        known = [curve for curve in self.curves if np.isfinite(curve.y).any()]
        if not known:
            of = f" of '{self.subject}'" if self.subject else ""
            raise NoSuchFigure(
                f"The run has stored no values for the figure `{self.name}`{of}. The table of statistics in"
                " docs/report.md says which runs have them."
            )
        object.__setattr__(self, "curves", known)

    def table(self) -> Columns:
        """Return the numbers that are drawn. Curves that lie at other points get rows of their own."""
        points = {curve.x.tobytes(): curve.x for curve in self.curves}

        def placed(values: Any, x: np.ndarray) -> Any:
            parts = [values if key == x.tobytes() else np.full(len(at), np.nan) for key, at in points.items()]
            return np.concatenate(parts) if parts[1:] else values

        columns = {self.x.label: self.x.for_table(np.concatenate(list(points.values())))}
        columns |= {name: placed(values, self.curves[0].x) for name, values in self.rows.items()}
        for curve in self.curves:
            # A curve may be named after a user's source, and that after one of the first columns.
            label = f"{curve.label} (curve)" if curve.label in columns else curve.label
            if curve.upper is None:
                columns[label] = placed(curve.y, curve.x)
            else:
                columns[f"{label}: lower"] = placed(curve.y, curve.x)
                columns[f"{label}: upper"] = placed(curve.upper, curve.x)
        return columns


@dataclass(frozen=True)
class ColourScale:
    """A matplotlib colour map, by its name, and the values at its two ends."""

    name: str
    low: float
    high: float


@dataclass(frozen=True, kw_only=True)
class MapChart(Chart):
    """Values in colour over two axes. `aspect` is height over width, and `columns` makes the table."""

    y: Scale
    aspect: float
    colours: ColourScale
    columns: Callable[[], Columns]

    def table(self) -> Columns:
        return self.columns()


@dataclass(frozen=True, kw_only=True)
class FieldMap(MapChart):
    """`frames` is (times, y, x), with the first row at the bottom and NaN in masked cells.

    The page steps through the frames. Elsewhere the last one is drawn.
    """

    frames: np.ndarray


@dataclass(frozen=True)
class Points:
    """One cycle's observations. `innovation` is in units of its expected size, and `status` is in words."""

    x: np.ndarray
    y: np.ndarray
    innovation: np.ndarray
    status: np.ndarray


@dataclass(frozen=True, kw_only=True)
class ObservationMap(MapChart):
    """Observations at each of some times, over the variable's `masked` cells (y, x)."""

    frames: Sequence[Points]
    masked: np.ndarray
