"""Opening a results folder."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enkf_tasks.analysis.observation_table import observation_table
from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import FREE_RUN, MemberFile
from enkf_tasks.store.audit import lost_marker
from enkf_tasks.store.dropped import is_dropped, still_stored
from enkf_tasks.store.folder import MEMBER, CycleFolder, RunFolder
from enkf_tasks.store.progress import REANALYSED
from enkf_tasks.store.statistics import read_statistics
from enkf_tasks.store.variables import read_variables


class Run:
    """The results as they stood when the folder was opened. Nothing is read until it is asked for."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()
        self._folder = RunFolder(self.path)
        self._plan = self._folder.read_plan()
        self._variables = read_variables(self._folder.layout)
        self._finished = self._folder.finished(known=0)
        self._gap = lost_marker(self._folder, self._finished) if self._plan.model else None

    @property
    def _cycles(self) -> range:
        if self._gap:
            raise self._gap
        return range(1, self._finished + 1)

    def __repr__(self) -> str:
        dropped = f", the members of {count} of them dropped" if (count := len(self.dropped)) else ""
        return (
            f"<Run {self.path}: {self._plan.members} members, {self._finished} of"
            f" {self._plan.clock.cycles} cycles{dropped}>"
        )

    @property
    def config(self) -> dict[str, Any]:
        """The configuration of the latest run, with its defaults filled in."""
        return self._folder.read_record()["config"]

    @cached_property
    def dropped(self) -> np.ndarray:
        """The times of the cycles from which `keep` has dropped members. Their statistics are all there."""
        cycles = range(1, self._finished + 1)
        return self._times([cycle for cycle in cycles if is_dropped(self._folder, cycle, "forecast")])

    def _times(self, cycles: Sequence[int]) -> np.ndarray:
        return self._plan.clock.moments(np.array([self._plan.clock.end(cycle) for cycle in cycles]))

    def _states(
        self,
        cycles: Sequence[int],
        files: Callable[[CycleFolder], list[MemberFile]],
        members: int,
        lost: Callable[[CycleFolder], list[int]] = lambda _: [],
    ) -> xr.Dataset:
        from enkf_tasks.ensemble.lazy import Stored, lazy_members

        stored = Stored(self._folder, cycles, tuple(self._variables), members, files, lost)
        coordinates: dict[str, Any] = {"time": self._times(cycles), MEMBER: np.arange(1, members + 1)}
        arrays = {}
        for variable in self._variables:
            values = lazy_members(variable, stored)
            arrays[variable.name] = (("time", MEMBER, *variable.grid.dimensions), values, variable.attributes)
            axes = (axis for axis in variable.grid.axes if axis.coordinate is not None)
            coordinates |= {axis.name: (axis.name, axis.coordinate, axis.attributes) for axis in axes}
            if mesh := variable.grid.mesh:
                dimensions = variable.grid.surface.dimensions
                coordinates |= {name: (dimensions, *each) for name, each in mesh.variables.items()}
        return xr.Dataset(arrays, coordinates)

    def _stage(self, stage: str, cycles: Sequence[int]) -> xr.Dataset:
        members = self._plan.members
        if self._plan.model:
            kept, of = still_stored(self._folder, cycles, stage), methodcaller("ensemble", stage)
            states = self._states(kept, lambda k: of(k).files(members), members, lambda k: of(k).failed())
            if count := len(cycles) - len(kept):
                states.attrs["dropped"] = (
                    f"`keep` has dropped these members from {count} of {len(cycles)} cycles. The means and"
                    " spreads of all are in estimates.nc."
                )
            return states
        if stage != "analysis" or 0 in cycles:
            raise EnkfError(
                f"{self.path} holds one analysis, whose input is still in your own member files. Open those."
            )
        return self._states(cycles, lambda _: self._folder.analysed_files(self._plan), members)

    def _at_start(self, stage: str, marker: Path) -> xr.Dataset | None:
        return self._stage(stage, [0]).isel(time=0, drop=True) if marker.exists() else None

    @cached_property
    def forecast(self) -> xr.Dataset:
        """(time, member, ...), a time per cycle that is stored. The red noise of `x` is `x_noise`."""
        return self._stage("forecast", self._cycles)

    @cached_property
    def analysis(self) -> xr.Dataset:
        return self._stage("analysis", self._cycles)

    @cached_property
    def reanalysis(self) -> xr.Dataset | None:
        """None without a smoother. During a run, only the cycles that are smoothed so far."""
        done = [cycle for cycle in self._cycles if self._folder.has(cycle, REANALYSED)]
        return self._stage("reanalysis", done) if self._plan.smoother else None

    @cached_property
    def free_run(self) -> xr.Dataset | None:
        """None unless the config has `free_run: true`."""
        return self._stage(FREE_RUN.name, self._cycles) if FREE_RUN in self._plan.runs else None

    @cached_property
    def truth(self) -> xr.Dataset | None:
        """(time, ...) in a twin experiment, and else None."""
        if not self._plan.twin:
            return None
        return self._states(self._cycles, lambda folder: [folder.truth_file], 1).isel({MEMBER: 0}, drop=True)

    @cached_property
    def initial(self) -> xr.Dataset | None:
        """(member, ...) at `cycles.start`, after any spin-up; None until it is made."""
        return self._at_start("analysis", self._folder.cycle(0).diagnostics)

    @cached_property
    def smoothed_initial(self) -> xr.Dataset | None:
        """None until the smoother has made it."""
        return self._at_start("reanalysis", self._folder.cycle(0).reanalysed)

    @cached_property
    def observations(self) -> pd.DataFrame:
        """A row for every observation read, with its `status` and what each stage made of it."""
        return observation_table(self._folder, self._plan.clock, self._cycles)

    @cached_property
    def diagnostics(self) -> xr.Dataset:
        """Statistics over `time`, some of them by `source` or by `variable`."""
        labels = {
            "source": [source.name for source in self._plan.sources],
            "variable": [variable.name for variable in self._variables if not variable.is_noise],
        }
        return diagnostics_dataset(self._folder, self._cycles, labels).assign_coords(
            time=self._times(self._cycles)
        )


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open the folder that a config's `output` names: finished, interrupted or still running."""
    return Run(path)


def diagnostics_dataset(
    folder: RunFolder, cycles: range, labels: Mapping[str, Sequence[str]]
) -> "xr.Dataset":
    """`labels` has the names along `source` and `variable`. Those of earlier cycles alone are added."""
    # `enkf analyse` needs only the table of observations.
    import xarray as xr

    found = read_statistics(folder, cycles, labels)
    arrays = {name: (("time", *found.dimensions[name]), table) for name, table in found.tables.items()}
    return xr.Dataset(arrays, {group: np.array(names, str) for group, names in found.labels.items()})
