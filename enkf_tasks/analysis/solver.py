"""Solving one cycle's analysis for X5 at any batch of places, from the predicted observations alone."""

import copy
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from enkf_tasks.analysis.background_check import screen
from enkf_tasks.analysis.context import Assimilation
from enkf_tasks.analysis.innovations import Innovations, perturbations
from enkf_tasks.errors import EnkfError
from enkf_tasks.maths import gain, inflation, packing, update
from enkf_tasks.maths.schemes.static import Blend
from enkf_tasks.maths.update import spread
from enkf_tasks.observations.window import Status, Window
from enkf_tasks.plan import Analysis
from enkf_tasks.store.folder import CycleFolder

if TYPE_CHECKING:
    from enkf_tasks.analysis.localisation import LocalObservations, TaperedGain


@dataclass(frozen=True)
class PlaceBatch:
    """Some places of one layer that are solved together. The global place has no layer."""

    layer: int | None
    places: np.ndarray
    by_tiles: bool = False


def packs(settings: Analysis, places: int, members: int) -> bool:
    """Return whether the weights are stored in packed form, in a cycle that loses no member."""
    local = settings.localisation
    symmetric = settings.traits.symmetric and not settings.rotation
    large = packing.are_many(places, members)
    return bool(symmetric and large and local and local.method == "local_analysis")


def _require_squares(window: Window, S: np.ndarray, d: np.ndarray) -> None:
    """Refuse scaled anomalies and innovations whose squares overflow, since every scheme forms those."""
    if np.vdot(S, S) + np.vdot(d, d) < np.inf:
        return
    row = int(np.argmax(np.maximum(np.abs(S).max(axis=1), np.abs(d))))
    raise EnkfError(
        f"observations.{window.source[row]}: the analysis would overflow. An observation of"
        f" {window.value[row]:.3g} with an error of {window.error[row]:.3g} is too many errors away from the"
        " members' predictions. Check its value, its error and the size of the members' values."
    )


class Solver:
    """One cycle's analysis, set up from its files. Only the members that are `alive` enter it.

    `screening` holds what is stored beside the weights: the outcome of the outlier check, the forecast's
    spread at each observation, and any static ensemble's predictions. `shared` is the rotation or the
    replacement of lost members, if there is one.
    """

    def __init__(
        self, assimilation: Assimilation, previous: CycleFolder | None, folder: CycleFolder, cycle: int
    ) -> None:
        settings, self._assimilation = assimilation.settings, assimilation
        window, HA = Window.read(folder.window, folder.synthetic), folder.forecast.read_predicted()
        self.members = HA.shape[1]
        self.alive = np.ones(self.members, bool)
        if lost := folder.forecast.failed():
            self.alive[np.array(lost) - 1] = False
            HA = HA[:, self.alive]
        if settings.inflation.forecast_factor != 1:
            HA = inflation.inflate(HA, settings.inflation.forecast_factor)
        self.screening: dict[str, np.ndarray] = {"spread": spread(HA)}
        self._blend = None
        if static := settings.static:
            from enkf_tasks.analysis.predictions import predict_stored

            self._blend = Blend(HA.shape[1], static.size, static.weight, static.scale)
            times = np.array([assimilation.clock.end(cycle - 1), assimilation.clock.end(cycle)])
            has_parameters = any(variable.is_parameter for variable in assimilation.variables)
            forecast = folder.forecast.files(self.members) if has_parameters else ()
            self.screening["static"] = HA_static = predict_stored(
                assimilation.static, window, assimilation.operators, times, assimilation.access, forecast
            ).T
            self.screening["spread"] = self._blend.spread(self.screening["spread"], spread(HA_static))

        self.screening |= screen(assimilation, previous, window, HA.mean(axis=1), self.screening["spread"])
        status = self.screening["status"]
        self.used = used = (status == Status.ASSIMILATED) & settings.updates_cycles
        self._used = window = window if used.all() else window.take(used)

        S, d = gain.whiten(HA if used.all() else HA[used], window.value, window.error)
        if self._blend:
            S = self._blend.join(S, gain.whiten(HA_static[used], window.value, window.error)[0])
        _require_squares(window, S, d)
        errors = assimilation.errors(window)
        scaled = [S, d]
        if assimilation.scheme.perturbed:
            numbers = (np.flatnonzero(self.alive) + 1).tolist()
            E = perturbations(errors, numbers, lambda purpose, n: assimilation.stream(purpose, cycle, n))
            scaled.append(E)
        self.innovations = Innovations(scaled, errors)

        self.shared = None
        if lost:
            self.shared = update.replacement(assimilation.stream("replacement", cycle), self.alive)
        if settings.rotation and len(window):
            rotation = update.rotation(assimilation.stream("rotation", cycle), self.members)
            self.shared = rotation if self.shared is None else self.shared @ rotation

        self.dtype = np.dtype(max(variable.dtype for variable in assimilation.variables))
        local = settings.localisation
        self._kernel = None if local and local.method == "covariance" else assimilation.scheme.kernel
        self.packed = self.shared is None and packs(settings, len(assimilation.places.needed), self.members)

    def limited_to(self, sources: Collection[str]) -> "Solver":
        """Return the analysis with only these sources. Observations keep their status and perturbations."""
        solver, rows = copy.copy(self), np.isin(self._used.source, list(sources))
        for cached in ("_observations", "_tapered_gain"):
            vars(solver).pop(cached, None)
        solver.used, solver._used = self.used.copy(), self._used.take(rows)
        solver.used[self.used] = rows
        scaled = [values[rows] for values in self.innovations.scaled]
        solver.innovations = Innovations(scaled, self._assimilation.errors(solver._used))
        return solver

    @cached_property
    def _observations(self) -> "LocalObservations":
        # This is imported late, so that a global analysis does not wait for scipy.spatial.
        from enkf_tasks.analysis.localisation import LocalObservations

        assimilation = self._assimilation
        assert assimilation.settings.localisation
        return LocalObservations(
            self._used,
            assimilation.variables,
            assimilation.sources,
            assimilation.places,
            assimilation.settings.localisation,
        )

    @cached_property
    def _tapered_gain(self) -> "TaperedGain | None":
        settings = self._assimilation.settings
        if not settings.localisation or settings.localisation.method != "covariance":
            return None
        from enkf_tasks.analysis.localisation import TaperedGain

        return TaperedGain(self._assimilation.scheme, self.innovations, self._observations)

    def log_likelihood(self) -> float:
        analysed = self._assimilation.settings.updates_cycles
        return self.innovations.log_likelihood(self._used.error) if analysed else np.nan

    def batches(self, located: bool = True) -> list[PlaceBatch]:
        """Return, in batches, the places that have an observation within the radius.

        Variables that are not `located` need only the global place.
        """
        places, width = self._assimilation.places, self.innovations.scaled[0].shape[1]
        if not len(self._used):
            return []
        can_tile = self._kernel and not self.innovations.errors
        batches = []
        for layer in range(1 + len(places.levels) if places.local and located else 0):
            compact = self._observations.compact_batches(layer, width) if can_tile else None
            batches += [
                PlaceBatch(layer, each, bool(compact))
                for each in compact or self._observations.batches(layer, width)
            ]
        if places.needed[places.global_place]:
            batches.append(PlaceBatch(None, np.array([places.global_place])))
        return batches

    def _as_stored(self, D: np.ndarray) -> np.ndarray:
        """Return D in its stored form, given the X5 - I of the surviving members and any static ensemble."""
        if self._blend:
            D = self._blend.split(D)
        if self.shared is not None:
            survivors, D = D, np.zeros((len(D), D.shape[1] + int((~self.alive).sum()), self.members))
            D[:, np.append(self.alive, np.ones(D.shape[1] - self.members, bool))] = (
                survivors @ self.shared[self.alive]
            )
        return (packing.pack(*packing.split(D)) if self.packed else D).astype(self.dtype, copy=False)

    def _by_place(self, layer: int | None, places: np.ndarray) -> dict[str, np.ndarray]:
        """Return what `solve` does, by giving each place's own observations to the scheme."""
        innovations, m = self.innovations, len(self._used)
        if layer is None:
            rows, taper = np.arange(m)[None], np.ones((1, m))
            local = [values[None] for values in innovations.scaled]
        else:
            rows, taper = self._observations.around(layer, places)
            local = innovations.local(rows, taper)
        if layer is not None and self._tapered_gain:
            X5 = self._tapered_gain.weights(layer, rows, taper)
        else:
            X5 = self._assimilation.scheme.weights(*innovations.whitened(rows, taper, local))
        S = self._blend.of_members(local[0]) if self._blend else local[0]
        sums = inflation.innovation_sums(S, local[1], taper)
        return sums | {"D": self._as_stored(X5 - np.eye(X5.shape[-1]))}

    def _by_tile(self, layer: int, places: np.ndarray) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """Solve a tile at a time. Yield its indices into `places`, and what `solve` returns for them."""
        from enkf_tasks.analysis.localisation import solve_tiles

        scaled, blend = self.innovations.scaled, self._blend
        assert self._kernel
        for own, tile in solve_tiles(self._kernel, scaled, self._observations, layer, places, self.dtype):
            if tile is None:
                for some in self._observations.batches(layer, scaled[0].shape[1], places[own]):
                    yield np.searchsorted(places, some), self._by_place(layer, some)
                continue
            SS = blend.of_members(blend.of_members(tile.SS).mT) if blend else tile.SS
            flat = SS.reshape(len(SS), -1)
            sums = {"p": tile.p, "h": np.einsum("...ii", SS), "h2": np.vecdot(flat, flat), "d2": tile.dd}
            D = packing.pack(tile.B, tile.w) if self.packed else self._as_stored(tile.B + tile.w[..., None])
            yield own, sums | {"D": D}

    def solve(self, batch: PlaceBatch) -> dict[str, np.ndarray]:
        """Return the sums that inflation needs, and D = X5 - I in its stored form.

        The rows of any static ensemble follow those of the members.
        """
        if batch.layer is None or not batch.by_tiles:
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
