"""One cycle's analysis as X5 at any batch of places, from the predicted observations alone."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from enkf_tasks.maths import inflation, mixing, schemes
from enkf_tasks.maths.static import Blend
from enkf_tasks.maths.update import spread
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.stages.assimilation import Assimilation
from enkf_tasks.stages.innovations import Innovations, perturbations, screen
from enkf_tasks.storage.atomic import read_array
from enkf_tasks.storage.folder import CycleFolder

if TYPE_CHECKING:
    from enkf_tasks.stages.reach import Reach
    from enkf_tasks.stages.tapered import Tapered


@dataclass(frozen=True)
class Batch:
    """Some places of a layer, or with no layer the global place."""

    layer: int | None
    places: np.ndarray


class Solver:
    """One cycle's analysis, set up from its files. Only the members that are `alive` enter it."""

    def __init__(
        self, run: Assimilation, previous: CycleFolder | None, folder: CycleFolder, cycle: int
    ) -> None:
        settings, self._run = run.settings, run
        window, HA = Window.read(folder.window, folder.synthetic), folder.forecast.read_predicted()
        self.members = HA.shape[1]
        self.alive = np.ones(self.members, bool)
        if lost := folder.forecast.failed():
            self.alive[np.array(lost) - 1] = False
            HA = HA[:, self.alive]
        HA = inflation.inflate(HA, settings.inflation.forecast_factor)
        self.found: dict[str, np.ndarray] = {"spread": spread(HA)}
        self._blend = None
        if static := settings.static:
            from enkf_tasks.stages.predictions import predict_stored

            self._blend = Blend(HA.shape[1], static.size, static.weight, static.scale)
            times = np.array([run.clock.end(cycle - 1), run.clock.end(cycle)])
            forecast = (
                folder.forecast.files(self.members) if any(v.is_parameter for v in run.variables) else ()
            )
            self.found["static"] = predict_stored(run.static, window, run.operators, times, forecast).T
            self.found["spread"] = self._blend.spread(self.found["spread"], spread(self.found["static"]))

        doubted = set(map(str, read_array(previous.weights, "doubted"))) if previous else set()
        status, doubted, let_in = screen(window, HA.mean(axis=1), self.found["spread"], settings, doubted)
        self.found |= {
            "status": status,
            "doubted": np.array(sorted(doubted), str),
            "let_in": np.array(let_in, str),
        }
        used = (status == Status.ASSIMILATED) & (not settings.deferred)
        self._used = window = window if used.all() else window.take(used)

        S, d = schemes.whiten(HA[used], window.value, window.error)
        if self._blend:
            S = self._blend.join(S, schemes.whiten(self.found["static"][used], window.value, window.error)[0])
        errors = run.errors(window)
        numbers = (np.flatnonzero(self.alive) + 1).tolist()
        E = (
            [perturbations(errors, numbers, lambda why, n: run.stream(why, cycle, n))]
            if run.scheme[1]
            else []
        )
        self._innovations = Innovations([S, d, *E], errors)

        self.shared = None
        if lost:
            self.shared = mixing.replacement(run.stream("replacement", cycle), self.alive)
        if settings.rotation and len(window):
            rotation = mixing.rotation(run.stream("rotation", cycle), self.members)
            self.shared = rotation if self.shared is None else self.shared @ rotation

    @cached_property
    def _reach(self) -> "Reach":
        # Imported here, so that a global analysis does not wait for scipy.spatial.
        from enkf_tasks.stages.reach import Reach

        run = self._run
        assert run.settings.localisation
        return Reach(self._used, run.variables, run.sources, run.places, run.settings.localisation)

    @cached_property
    def _tapered(self) -> "Tapered | None":
        settings = self._run.settings
        if not settings.localisation or settings.localisation.method != "covariance":
            return None
        from enkf_tasks.stages.tapered import Tapered

        return Tapered(self._run.base_scheme, self._innovations, self._reach)

    def log_likelihood(self) -> float:
        settings = self._run.settings
        analysed = settings.scheme != "none" and not settings.deferred
        return self._innovations.log_likelihood(self._used.error) if analysed else np.nan

    def batches(self) -> list[Batch]:
        """The places that an observation reaches, in order."""
        places, width = self._run.places, self._innovations.scaled[0].shape[1]
        if not len(self._used):
            return []
        layers = range(1 + len(places.levels) if places.local else 0)
        located = [Batch(layer, each) for layer in layers for each in self._reach.batches(layer, width)]
        return located + [Batch(None, np.array([places.global_place]))] * int(places.needed[-1])

    def solve(self, batch: Batch) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """D, with the static ensemble's rows below the members'; and the sums that inflation needs."""
        innovations, m = self._innovations, len(self._used)
        if batch.layer is None:
            rows, taper = np.arange(m)[None], np.ones((1, m))
            local = [values[None] for values in innovations.scaled]
        else:
            rows, taper = self._reach.around(batch.layer, batch.places)
            local = innovations.local(rows, taper)
        if batch.layer is not None and self._tapered:
            X5 = self._tapered.weights(batch.layer, rows, taper)
        else:
            X5 = self._run.scheme[0](*innovations.whitened(rows, taper, local))
        D, S = X5 - np.eye(X5.shape[-1]), local[0]
        if self._blend:
            D, S = self._blend.split(D), self._blend.of_members(S)
        if self.shared is not None:
            survivors, D = D, np.zeros((len(D), D.shape[1] + int((~self.alive).sum()), self.members))
            D[:, np.append(self.alive, np.ones(D.shape[1] - self.members, bool))] = (
                survivors @ self.shared[self.alive]
            )
        return D, inflation.innovation_sums(S, local[1], taper)
