"""Charts as SVG text. A plotting library takes seconds over a page, and every run ends in one."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from markupsafe import Markup, escape

from enkf_tasks.report.colours import Palette
from enkf_tasks.report.scales import Scale, covering

# In pixels, by how many charts share a row of the page.
WIDTHS = {1: 1100, 2: 538, 3: 351}
_TOP, _RIGHT, _DIGIT = 8, 14, 6.6
_FEW_POINTS = 30


@dataclass(frozen=True)
class Mark:
    """`kind` is line, dashed, dots, squares, bars, or band: the area from `y` to `upper`."""

    kind: str
    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    upper: np.ndarray | None = None


@dataclass(frozen=True)
class Chart:
    """`key` is the legend's marks, and `across` how many such charts fill a row."""

    title: str
    svg: Markup
    across: int
    key: Sequence[Mark] = ()
    palette: Palette | None = None
    note: str = ""


def with_units(text: str, units: str) -> str:
    return f"{text} ({units})" if units and units != "1" else text


def _points(x: np.ndarray, y: np.ndarray) -> list[str]:
    return [f"{a:.1f} {b:.1f}" for a, b in zip(x.tolist(), y.tolist(), strict=True)]


@dataclass
class Frame:
    """Two axes, and what is drawn between them. `height` is that of the area inside."""

    x: Scale
    y: Scale
    across: int
    height: float = 150
    parts: list[str] = field(default_factory=list)

    @property
    def left(self) -> float:
        return max(14 + _DIGIT * max((len(text) for _, text in self.y.ticks), default=0), 40) + 16 * bool(
            self.y.label
        )

    @property
    def width(self) -> float:
        return WIDTHS[self.across] - self.left - _RIGHT

    def _x(self, values: np.ndarray | float) -> np.ndarray:
        return np.clip(self.x.position(values), -1, 2) * self.width

    def _y(self, values: np.ndarray | float) -> np.ndarray:
        return (1 - np.clip(self.y.position(values), -1, 2)) * self.height

    def path(self, mark: Mark, size: float = 4.5) -> str:
        """Values that are unknown are passed over."""
        known = np.isfinite(mark.x) & np.isfinite(mark.y if mark.upper is None else mark.y + mark.upper)
        if not known.any():
            return ""
        x, colour = self._x(mark.x[known]), mark.colour
        points = _points(x, self._y(mark.y[known]))
        if mark.upper is not None:
            back = _points(x, self._y(mark.upper[known]))[::-1]
            return f'<path class="band" fill="{colour}" d="M{" ".join(points + back)}Z"/>'
        if mark.kind == "bars":
            wide = 0.85 * self.width / abs(self.x.high - self.x.low)
            bars = "".join(f"M{point}V{float(self._y(0)):.1f}" for point in points)
            return f'<path stroke="{colour}" stroke-width="{wide:.2f}" d="{bars}"/>'
        spots = "".join(f"M{point}h0" for point in points)
        dots = f'<path class="{"squares" if mark.kind == "squares" else "dots"}" stroke="{colour}"'
        dots += f' stroke-width="{size:.1f}" d="{spots}"/>'
        if mark.kind in ("dots", "squares"):
            return dots
        line = f'<path class="{mark.kind}" stroke="{colour}" d="M{" ".join(points)}"/>'
        return line + dots * (len(points) <= (_FEW_POINTS if mark.kind == "line" else 1))

    def image(self, address: str) -> str:
        return (
            f'<image width="{self.width:.1f}" height="{self.height:.1f}" preserveAspectRatio="none"'
            f' href="{address}"/>'
        )

    def svg(self, title: str, grid: bool = True) -> Markup:
        width, height, whole = self.width, self.height, self.height + _TOP + 22 + 15 * bool(self.x.label)
        lines, words = [], []
        for value, text in self.y.ticks:
            lines.append(f"M-4 {(y := float(self._y(value))):.1f}H{width * grid:.1f}")
            words.append(f'<text class="y" x="-7" y="{y + 4:.1f}">{escape(text)}</text>')
        for value, text in self.x.ticks:
            lines.append(f"M{(x := float(self._x(value))):.1f} {height:.1f}v4")
            x = min(x, width + _RIGHT - len(text) * _DIGIT / 2)
            words.append(f'<text x="{x:.1f}" y="{height + 17:.1f}">{escape(text)}</text>')
        words.append(f'<text x="{width / 2:.1f}" y="{height + 33:.1f}">{escape(self.x.label)}</text>')
        turned = f'transform="rotate(-90)" x="{-height / 2:.1f}" y="{12 - self.left:.1f}"'
        words.append(f"<text {turned}>{escape(self.y.label)}</text>")
        box = f'width="{width:.1f}" height="{height:.1f}"'
        edge = (
            f'<path class="axis" d="M0 {height:.1f}H{width:.1f}"/>' if grid else f'<rect class="axis" {box}/>'
        )
        return Markup(
            f'<svg role="img" aria-label="{escape(title)}" viewBox="{-self.left:.1f} {-_TOP}'
            f" {WIDTHS[self.across]}"
            f' {whole:.1f}"><path class="{"grid" if grid else "axis"}" d="{"".join(lines)}"/>'
            f"<svg {box}>{''.join(self.parts)}</svg>{edge}{''.join(words)}</svg>"
        )


def plot(
    title: str,
    x: Scale,
    marks: Sequence[Mark],
    across: int = 3,
    level: float | None = None,
    sizes: bool = False,
    note: str = "",
) -> list[Chart]:
    """One chart, or none if no value is known. `level` gets a line. `sizes` go from zero, or in logs."""
    marks = [mark for mark in marks if np.isfinite(mark.y).any()]
    if not marks:
        return []
    values = np.concatenate([each for mark in marks for each in (mark.y, mark.upper) if each is not None])
    also = [0.0] * (sizes or marks[-1].kind == "bars") + ([] if level is None else [level])
    log = (
        sizes and covering(np.concatenate([m.y for m in marks if m.upper is None] or [values]), log=True).log
    )
    # A spread that is zero for a season has no logarithm. One that dies out for good is best seen in logs.
    log = log and not any(
        m.y[np.isfinite(m.y)][-1] > 0 and (m.y == 0).any() for m in marks if m.upper is None
    )
    frame = Frame(x, covering(values, also, log), across, {1: 190, 2: 170, 3: 150}[across])
    frame.parts += [frame.path(mark, 3.5 if len(mark.x) > 100 else 4.5) for mark in marks]
    if level is not None:
        frame.parts.append(frame.path(Mark("level", np.array([x.low, x.high]), np.full(2, level), "#55626e")))
    return [Chart(title, frame.svg(title), across, [mark for mark in marks if mark.label], note=note)]
