"""Evensen (2009), figures 4 to 6: on Lorenz-63 the ES is worst, the EnKF better and the EnKS best."""

import numpy as np
from matplotlib.figure import Figure

from enkf_tasks import maths
from reproductions.drawing import BLACK, BLUE, Table, band, legend, panels
from reproductions.twin import LORENZ63, rms

CYCLES, STEPS, STEP = 80, 5, 0.1


def _window(A: np.ndarray) -> np.ndarray:
    """The states through one cycle, stacked as one: the last three rows are observed."""
    states = [A[-3:]]
    for _ in range(STEPS):
        states.append(LORENZ63.advance(states[-1], STEP))
    return np.vstack(states[1:])


def _free(A: np.ndarray) -> np.ndarray:
    windows = [A]
    for _ in range(CYCLES):
        windows.append(_window(windows[-1]))
    return np.array(windows[1:])


def run(members: int = 1000, seed: int = 1) -> dict[str, np.ndarray]:
    """The truth and the three estimates, each (time, 3, member)."""
    generator, error = np.random.default_rng(seed), LORENZ63.error
    start = LORENZ63.model.first_guess(["x"])["x"][1][:, None]
    truth = _free(start)
    observed = truth[:, -3:, 0] + error * generator.standard_normal((CYCLES, 3))
    A = start + error * (generator.standard_normal((3, 1)) + generator.standard_normal((3, members)))

    free = _free(A)
    es = free @ maths.weights(
        free[:, -3:].reshape(-1, members), observed.ravel(), error, "stochastic", generator=generator
    )
    filtered, analyses, weights = [], [], []
    for y in observed:
        forecast = _window(A)
        weights.append(maths.weights(forecast[-3:], y, error, "stochastic", generator=generator))
        A = forecast @ weights[-1]
        analyses.append(A)
        # Between observations the filter has only its forecast.
        filtered.append(np.vstack([forecast[:-3], A[-3:]]))
    found = {"truth": truth, "ES": es, "EnKF": np.array(filtered), "EnKS": maths.enks(analyses, weights[1:])}
    return {name: each.reshape(CYCLES * STEPS, 3, -1) for name, each in found.items()}


def errors(found: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: rms(found[name].mean(axis=2) - found["truth"][..., 0]) for name in ("ES", "EnKF", "EnKS")}


def table(found: dict[str, np.ndarray]) -> Table:
    return [["Method", "Paper", "RMSE", "Spread"]] + [
        [name, rank, f"{error:.2f}", f"{rms(found[name].std(axis=2, ddof=1)):.2f}"]
        for (name, error), rank in zip(errors(found).items(), ("worst", "better", "best"), strict=True)
    ]


def draw(found: dict[str, np.ndarray]) -> Figure:
    figure, axes = panels(3, 1, 5, sharex=True, sharey=True)
    time = STEP * np.arange(1, CYCLES * STEPS + 1)
    for panel, name in zip(axes, errors(found), strict=True):
        panel.plot(time, found["truth"][:, 0], "--", color=BLACK, linewidth=1, label="truth")
        band(panel, time, found[name][:, 0], BLUE, "estimate and its spread")
        panel.set_ylabel(f"x by the {name}")
    axes[-1].set(xlabel="time", xlim=(0, time[-1]))
    return legend(figure)
