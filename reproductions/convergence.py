"""With a linear model, the ensemble nears the Kalman filter and smoother as 1 / sqrt(N), or equals them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from enkf_tasks import maths
from reproductions.drawing import BLUE, GREEN, ORANGE, PINK, Table, legend, panels
from reproductions.twin import rms

M = np.array([[0.9, 0.3, 0], [-0.3, 0.9, 0.1], [0.1, 0, 0.95]])
H, ERROR, Y = np.eye(3)[:2], 0.7, np.array([[0.7, -0.4], [1.1, 0.2], [0.3, -0.9], [-0.2, -0.5]])
# Scheme, and the standard deviation of the model's noise.
CASES = [
    ("sqrt", 0.5),
    ("serial", 0.5),
    ("stochastic", 0.5),
    ("stochastic", 0.0),
    ("sqrt", 0.0),
    ("serial", 0.0),
]

Errors = dict[tuple[str, float], dict[int, np.ndarray]]
"""By case and N, the RMS error in the means and covariances: of the filter, and of the smoother."""


def _errors(scheme: str, noise: float, N: int, generator: np.random.Generator) -> list[np.ndarray]:
    analyses, weights = [generator.standard_normal((3, N))], []
    filtered = maths.kalman_filter(analyses[0].mean(axis=1), np.cov(analyses[0]), M, H, Y, ERROR**2, noise**2)
    for y in Y:
        A = M @ analyses[-1] + noise * generator.standard_normal((3, N))
        weights.append(maths.weights(H @ A, y, ERROR, scheme, generator=generator))
        analyses.append(A @ weights[-1])
    pairs = (
        (np.array(analyses), filtered.analysis),
        (
            maths.enks(analyses, weights),
            maths.rts_smoother(filtered),
        ),
    )
    return [
        rms(np.append(ours.mean(axis=2) - exact.mean, np.array([np.cov(A) for A in ours]) - exact.covariance))
        for ours, exact in pairs
    ]


def run(sizes: Sequence[int] = (16, 32, 64, 128, 256, 512), trials: int = 60, seed: int = 1) -> Errors:
    generator = np.random.default_rng(seed)
    return {
        case: {N: rms(np.array([_errors(*case, N, generator) for _ in range(trials)]), 0) for N in sizes}
        for case in CASES
    }


def is_exact(scheme: str, noise: float) -> bool:
    return not noise and scheme != "stochastic"


def slopes(errors: dict[int, np.ndarray]) -> np.ndarray:
    return np.polyfit(np.log(list(errors)), np.log(list(errors.values())), 1)[0]


def table(found: Errors) -> Table:
    rows = [["Scheme", "Noise", "Theory", "Filter", "Smoother"]]
    for case, errors in found.items():
        if is_exact(*case):
            cells = ["no error", *(f"{each:.0e}" for each in np.max(list(errors.values()), axis=0))]
        else:
            cells = [f"N^{each:.2f}" for each in (-0.5, *slopes(errors))]
        rows.append([f"`{case[0]}`", "yes" if case[1] else "no", *cells])
    return rows


def draw(found: Errors) -> Figure:
    figure, axes = panels(1, 2, sharey=True)
    for i, title in enumerate(("Against the Kalman filter", "Against the Rauch-Tung-Striebel smoother")):
        for case, colour, style in zip(
            CASES, (BLUE, ORANGE, GREEN, PINK), ("o-", "s-", "^-", "v-"), strict=False
        ):
            sizes, errors = np.array(list(found[case])), [each[i] for each in found[case].values()]
            axes[i].loglog(sizes, errors, style, color=colour, label=case[0] + ", no noise" * (not case[1]))
        axes[i].loglog(sizes, 0.8 / np.sqrt(sizes), "k--", label="slope -1/2")
        axes[i].set(title=title, xlabel="members")
        axes[i].set_xticks(sizes, sizes)
        axes[i].set_xticks([], minor=True)
    axes[0].set_ylabel("RMS error of the moments")
    return legend(figure)
