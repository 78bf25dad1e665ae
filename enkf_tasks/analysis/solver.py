"""One cycle's analysis as X5 at any batch of places, from the predicted observations alone."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.innovations import Innovations, perturbations, screen
from enkf_tasks.maths import gain, inflation, packing, update
from enkf_tasks.maths.schemes.static import Blend
from enkf_tasks.maths.update import spread
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.plan import Analysis
from enkf_tasks.store.atomic import read_array
from enkf_tasks.store.folder import CycleFolder

if TYPE_CHECKING:
    from enkf_tasks.analysis.localisation import Reach, Tapered


@dataclass(frozen=True)
class Batch:
    """Some places of a layer, or with no layer the global place. A `patch` is solved by tiles."""

    layer: int | None
    places: np.ndarray
    patch: bool = False


def packs(settings: Analysis, places: int, members: int) -> bool:
    """Whether the weights are stored packed, in a cycle that loses no member."""
    local = settings.localisation
    symmetric = settings.traits.symmetric and not settings.rotation
    large = packing.are_many(places, members)
    return bool(symmetric and large and local and local.method == "local_analysis")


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
        if settings.inflation.forecast_factor != 1:
            HA = inflation.inflate(HA, settings.inflation.forecast_factor)
        self.found: dict[str, np.ndarray] = {"spread": spread(HA)}
        self._blend = None
        if static := settings.static:
            from enkf_tasks.analysis.predictions import predict_stored

            self._blend = Blend(HA.shape[1], static.size, static.weight, static.scale)
            times = np.array([run.clock.end(cycle - 1), run.clock.end(cycle)])
            forecast = (
                folder.forecast.files(self.members) if any(v.is_parameter for v in run.variables) else ()
            )
            self.found["static"] = predict_stored(
                run.static, window, run.operators, times, run.access, forecast
            ).T
            self.found["spread"] = self._blend.spread(self.found["spread"], spread(self.found["static"]))

        doubted = set(map(str, read_array(previous.weights, "doubted"))) if previous else set()
        status, doubted, let_in = screen(window, HA.mean(axis=1), self.found["spread"], settings, doubted)
        self.found |= {
            "status": status,
            "doubted": np.array(sorted(doubted), str),
            "let_in": np.array(let_in, str),
        }
        used = (status == Status.ASSIMILATED) & settings.updates_cycles
        self._used = window = window if used.all() else window.take(used)

        S, d = gain.whiten(HA if used.all() else HA[used], window.value, window.error)
        if self._blend:
            S = self._blend.join(S, gain.whiten(self.found["static"][used], window.value, window.error)[0])
        errors = run.errors(window)
        numbers = (np.flatnonzero(self.alive) + 1).tolist()
        E = (
            [perturbations(errors, numbers, lambda why, n: run.stream(why, cycle, n))]
            if run.scheme.perturbed
            else []
        )
        self._innovations = Innovations([S, d, *E], errors)

        self.shared = None
        if lost:
            self.shared = update.replacement(run.stream("replacement", cycle), self.alive)
        if settings.rotation and len(window):
            rotation = update.rotation(run.stream("rotation", cycle), self.members)
            self.shared = rotation if self.shared is None else self.shared @ rotation

        self.dtype = np.dtype(max(variable.dtype for variable in run.variables))
        local = settings.localisation
        self._kernel = None if local and local.method == "covariance" else run.scheme.kernel
        self.packed = self.shared is None and packs(settings, len(run.places.needed), self.members)

    @cached_property
    def _reach(self) -> "Reach":
        # Imported here, so that a global analysis does not wait for scipy.spatial.
        from enkf_tasks.analysis.localisation import Reach

        run = self._run
        assert run.settings.localisation
        return Reach(self._used, run.variables, run.sources, run.places, run.settings.localisation)

    @cached_property
    def _tapered(self) -> "Tapered | None":
        settings = self._run.settings
        if not settings.localisation or settings.localisation.method != "covariance":
            return None
        from enkf_tasks.analysis.localisation import Tapered

        return Tapered(self._run.scheme, self._innovations, self._reach)

    def log_likelihood(self) -> float:
        analysed = self._run.settings.updates_cycles
        return self._innovations.log_likelihood(self._used.error) if analysed else np.nan

    def batches(self) -> list[Batch]:
        """The places that an observation reaches."""
        places, width = self._run.places, self._innovations.scaled[0].shape[1]
        if not len(self._used):
            return []
        by_tiles = self._kernel and not self._innovations.errors
        located = []
        for layer in range(1 + len(places.levels) if places.local else 0):
            patches = self._reach.patches(layer, width) if by_tiles else None
            located += [
                Batch(layer, each, bool(patches)) for each in patches or self._reach.batches(layer, width)
            ]
        return located + [Batch(None, np.array([places.global_place]))] * int(places.needed[-1])

    def _stored(self, D: np.ndarray) -> np.ndarray:
        """From the X5 - I of the members that are alive and of the static ensemble."""
        if self._blend:
            D = self._blend.split(D)
        if self.shared is not None:
            survivors, D = D, np.zeros((len(D), D.shape[1] + int((~self.alive).sum()), self.members))
            D[:, np.append(self.alive, np.ones(D.shape[1] - self.members, bool))] = (
                survivors @ self.shared[self.alive]
            )
        return (packing.pack(*packing.split(D)) if self.packed else D).astype(self.dtype, copy=False)

    def _by_place(self, layer: int | None, places: np.ndarray) -> dict[str, np.ndarray]:
        innovations, m = self._innovations, len(self._used)
        if layer is None:
            rows, taper = np.arange(m)[None], np.ones((1, m))
            local = [values[None] for values in innovations.scaled]
        else:
            rows, taper = self._reach.around(layer, places)
            local = innovations.local(rows, taper)
        if layer is not None and self._tapered:
            X5 = self._tapered.weights(layer, rows, taper)
        else:
            X5 = self._run.scheme.weights(*innovations.whitened(rows, taper, local))
        S = self._blend.of_members(local[0]) if self._blend else local[0]
        return inflation.innovation_sums(S, local[1], taper) | {"D": self._stored(X5 - np.eye(X5.shape[-1]))}

    def _by_tile(self, layer: int, places: np.ndarray) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        from enkf_tasks.analysis.localisation import solve_tiles

        scaled, blend = self._innovations.scaled, self._blend
        assert self._kernel
        for own, tile in solve_tiles(self._kernel, scaled, self._reach, layer, places, self.dtype):
            if tile is None:
                for some in self._reach.batches(layer, scaled[0].shape[1], places[own]):
                    yield np.searchsorted(places, some), self._by_place(layer, some)
                continue
            SS = blend.of_members(blend.of_members(tile.SS).mT) if blend else tile.SS
            flat = SS.reshape(len(SS), -1)
            sums = {"p": tile.p, "h": np.einsum("...ii", SS), "h2": np.vecdot(flat, flat), "d2": tile.dd}
            D = packing.pack(tile.B, tile.w) if self.packed else self._stored(tile.B + tile.w[..., None])
            yield own, sums | {"D": D}

    def solve(self, batch: Batch) -> dict[str, np.ndarray]:
        """The sums that inflation needs, and D as it is stored, with any static ensemble's rows below."""
        if batch.layer is None or not batch.patch:
            return self._by_place(batch.layer, batch.places)
        found: dict[str, np.ndarray] = {}
        for own, some in self._by_tile(batch.layer, batch.places):
            for name, values in some.items():
                if name not in found:
                    found[name] = np.zeros(
                        (len(batch.places), *values.shape[1:]), self.dtype if name == "D" else float
                    )
                found[name][own] = values
        return found
