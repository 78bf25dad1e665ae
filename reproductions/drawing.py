"""One look for all figures, and files small enough to commit."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image

# Okabe and Ito's colours, which stay apart under every kind of colour blindness.
BLUE, ORANGE, GREEN, PINK, BLACK = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#000000"

Table = list[list[str]]


def panels(rows: int, columns: int, height: float = 3.0, **shared: Any) -> tuple[Figure, Any]:
    figure = Figure((9, height), layout="constrained")
    axes = figure.subplots(rows, columns, **shared)
    for each in figure.axes:
        each.spines[["top", "right"]].set_visible(False)
    return figure, axes


def band(axes: Any, x: np.ndarray, members: np.ndarray, colour: str, label: str, style: str = "-") -> None:
    """The mean of `members` (x, N), and one standard deviation to each side."""
    mean, spread = members.mean(axis=-1), members.std(axis=-1, ddof=1)
    axes.plot(x, mean, style, color=colour, label=label, linewidth=1.3)
    axes.fill_between(x, mean - spread, mean + spread, color=colour, alpha=0.18, linewidth=0)


def legend(figure: Figure, columns: int = 5) -> Figure:
    """Below the panels, each label once."""
    handles = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=columns, frameon=False)
    return figure


def save(figure: Figure, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with io.BytesIO() as drawn:
        figure.savefig(drawn, format="png", dpi=100)
        Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)
