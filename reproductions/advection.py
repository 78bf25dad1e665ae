"""Evensen (2009), figure 2: information travels downstream of four observations."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from matplotlib.figure import Figure

from enkf_tasks import maths
from enkf_tasks.models import advection
from reproductions.drawing import BLACK, BLUE, Table, legend, panels
from reproductions.twin import rms

CELLS, LENGTH, EVERY, ERROR = 1000, 20, 5, 0.1
STATIONS = np.array([125, 375, 625, 875])
SHOWN = (5, 150, 300)


def fields(generator: np.random.Generator, N: int) -> np.ndarray:
    """(CELLS, N), periodic, with covariance exp(-(distance / LENGTH)^2)."""
    distance = np.minimum(np.arange(CELLS), CELLS - np.arange(CELLS))
    root = np.sqrt(np.abs(np.fft.rfft(np.exp(-((distance / LENGTH) ** 2)))))
    return np.fft.irfft(root * np.fft.rfft(generator.standard_normal((N, CELLS)))).T


class Experiment:
    """Column 0 of `both` is the truth. `noise` is the standard deviation that one second adds."""

    def __init__(self, N: int, scheme: str, seed: int, noise: float = 0.0) -> None:
        self.generator, self._scheme, self._noise = np.random.default_rng(seed), scheme, noise
        truth = fields(self.generator, 1)
        self.both = np.hstack([truth, truth + fields(self.generator, 1) + fields(self.generator, N)])

    def analyses(self) -> Iterator[np.ndarray]:
        """Makes each analysis in turn, and gives its X5."""
        for _ in range(300 // EVERY):
            self.both = advection.step({"u": self.both.T}, 0, EVERY)["u"].T
            if self._noise:
                self.both += self._noise * np.sqrt(EVERY) * fields(self.generator, self.both.shape[1])
            y = self.both[STATIONS, 0] + ERROR * self.generator.standard_normal(len(STATIONS))
            X5 = maths.weights(self.both[STATIONS, 1:], y, ERROR, self._scheme, generator=self.generator)
            self.both[:, 1:] = self.both[:, 1:] @ X5
            yield X5


@dataclass(frozen=True)
class Snapshot:
    truth: np.ndarray
    mean: np.ndarray
    spread: np.ndarray


def run(members: int = 1000, seed: int = 1) -> dict[int, Snapshot]:
    """By time."""
    experiment, found = Experiment(members, "stochastic", seed, noise=0.02), {}
    for k, _ in enumerate(experiment.analyses(), start=1):
        truth, A = experiment.both[:, 0].copy(), experiment.both[:, 1:]
        found[k * EVERY] = Snapshot(truth, A.mean(axis=1), A.std(axis=1, ddof=1))
    return found


def passed(time: int) -> np.ndarray:
    """The cells whose water has been at a station at the time of an observation."""
    return (np.arange(CELLS) - STATIONS[0]) % 250 <= time - EVERY


def table(found: dict[int, Snapshot]) -> Table:
    rows = [["Time", "Downstream: RMSE", "Spread", "Elsewhere: RMSE", "Spread"]]
    for time in SHOWN:
        each = found[time]
        pairs = [
            (values, cells)
            for cells in (passed(time), ~passed(time))
            for values in (each.mean - each.truth, each.spread)
        ]
        rows.append(
            [str(time), *(f"{rms(values[cells]):.2f}" if cells.any() else "" for values, cells in pairs)]
        )
    return rows


def draw(found: dict[int, Snapshot]) -> Figure:
    figure, axes = panels(3, 1, 5, sharex=True, sharey=True)
    for panel, time in zip(axes, SHOWN, strict=True):
        each = found[time]
        panel.plot(each.truth, "--", color=BLACK, linewidth=1, label="truth")
        panel.plot(each.mean, color=BLUE, linewidth=1.3, label="analysis and its spread")
        panel.fill_between(
            range(CELLS), each.mean - each.spread, each.mean + each.spread, color=BLUE, alpha=0.18, lw=0
        )
        panel.plot(STATIONS, each.truth[STATIONS], "o", color=BLACK, fillstyle="none", label="stations")
        panel.set_ylabel(f"t = {time} s")
    axes[-1].set(xlabel="metres; the flow is to the right", xlim=(0, CELLS))
    return legend(figure)
