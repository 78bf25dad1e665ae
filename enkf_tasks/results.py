"""Reading a results folder from Python: `open_run`, and the `Run` that it returns."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from enkf_tasks.analysis.impact_table import read_impacts
from enkf_tasks.analysis.observation_table import observation_table
from enkf_tasks.analysis.output_statistics import prediction_table
from enkf_tasks.analysis.skill import lead_times, skill_table
from enkf_tasks.analysis.station_scores import station_records, station_scores
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.labels import label_coordinates
from enkf_tasks.plan import FREE_RUN, MemberFile
from enkf_tasks.store.audit import lost_marker
from enkf_tasks.store.diagnostics import read_statistics
from enkf_tasks.store.folder import MEMBER, CycleFolder, RunFolder
from enkf_tasks.store.forecasts import LEAD, ForecastFolder, issued_forecasts
from enkf_tasks.store.progress import REANALYSED, is_dropped, still_stored
from enkf_tasks.store.variables import read_variables


class Run:
    """The results of an experiment, as xarray Datasets and a pandas DataFrame. `open_run` returns one.

    The ensembles are `forecast`, `analysis`, `reanalysis` and `free_run`. Each is a Dataset over (time,
    member, ...) with the state variables, the parameters, and any red noise: the noise of `x` is called
    `x_noise`. There is one time for each finished cycle whose members `keep` has not dropped, and members are
    numbered from 1. Masked cells and failed members are NaN. The values are dask arrays, so only what you
    select and compute is read from the disk.

    `extended_forecast` has the forecasts beyond the cycle, and `skill` their scores by lead time.
    `observations`, `stations` and `diagnostics` show how well the ensemble fits the data. An attribute is
    None if the experiment has no such thing, as with `truth` outside a twin experiment. `path` is the folder.

    A Run covers the cycles that were finished when it was opened. Open the folder again to see later ones. A
    file that is damaged or missing raises an `EnkfError` when it is needed, which says how to get it back.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).absolute()
        self._folder = RunFolder(self.path)
        self._plan = self._folder.read_plan()
        self._variables = read_variables(self._folder.variables)
        self._finished = self._folder.finished(known=0)
        self._issued = issued_forecasts(self._folder)
        self._lost_marker = lost_marker(self._folder, self._finished) if self._plan.model else None

    @property
    def _cycles(self) -> range:
        if self._lost_marker:
            raise self._lost_marker
        return range(1, self._finished + 1)

    def __repr__(self) -> str:
        dropped = f", the members of {count} of them dropped" if (count := len(self.dropped)) else ""
        return (
            f"<Run {self.path}: {self._plan.members} members, {self._finished} of"
            f" {self._plan.clock.cycles} cycles{dropped}>"
        )

    @property
    def config(self) -> dict[str, Any]:
        """The config with which the experiment was last run, as a dict with the defaults filled in."""
        return self._folder.read_record()["config"]

    @cached_property
    def dropped(self) -> np.ndarray:
        """The times of the cycles whose members `keep` has dropped. Their statistics are still stored."""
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
        """Return a lazy Dataset over (time, member, ...).

        For each cycle, `files` returns the member files and `lost` the members that failed.
        """
        from enkf_tasks.ensemble.lazy import StoredMembers, lazy_members

        stored = StoredMembers(self._folder, cycles, tuple(self._variables), members, files, lost)
        coordinates: dict[str, Any] = {"time": self._times(cycles), MEMBER: np.arange(1, members + 1)}
        arrays = {}
        for variable in self._variables:
            values = lazy_members(variable, stored)
            arrays[variable.name] = (("time", MEMBER, *variable.grid.dimensions), values, variable.attributes)
        return self._dataset(arrays, coordinates)

    def _dataset(self, arrays: Mapping[str, Any], coordinates: dict[str, Any]) -> xr.Dataset:
        """Return a Dataset of the run's variables, with the coordinates of their grids added."""
        for variable in self._variables:
            axes = (axis for axis in variable.grid.axes if axis.coordinate is not None)
            coordinates |= {axis.name: (axis.name, axis.coordinate, axis.attributes) for axis in axes}
            coordinates |= label_coordinates(variable.grid)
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
        """Return a stage's members in cycle 0, or None if the `marker` of that stage does not exist yet."""
        return self._stage(stage, [0]).isel(time=0, drop=True) if marker.exists() else None

    @cached_property
    def forecast(self) -> xr.Dataset:
        """The ensemble just before each analysis (the prior, or background), over (time, member, ...)."""
        return self._stage("forecast", self._cycles)

    @cached_property
    def analysis(self) -> xr.Dataset:
        """The ensemble just after each analysis (the posterior), over (time, member, ...).

        After `enkf analyse` it is the only ensemble here, and has a single time.
        """
        return self._stage("analysis", self._cycles)

    @cached_property
    def reanalysis(self) -> xr.Dataset | None:
        """The smoothed ensemble, which has seen later observations too, over (time, member, ...).

        It is None if the config has no `smoother`. In an unfinished run it holds the cycles smoothed so far.
        """
        done = [cycle for cycle in self._cycles if self._folder.has(cycle, REANALYSED)]
        return self._stage("reanalysis", done) if self._plan.smoother else None

    @cached_property
    def free_run(self) -> xr.Dataset | None:
        """The same members run with no analysis (the open loop), over (time, member, ...).

        It is None unless the config has `free_run: true`.
        """
        return self._stage(FREE_RUN.name, self._cycles) if FREE_RUN in self._plan.runs else None

    @cached_property
    def truth(self) -> xr.Dataset | None:
        """The true state of a twin experiment (OSSE), over (time, ...). In other experiments it is None."""
        if not self._plan.twin:
            return None
        return self._states(self._cycles, lambda folder: [folder.truth_file], 1).isel({MEMBER: 0}, drop=True)

    @cached_property
    def extended_forecast(self) -> xr.Dataset | None:
        """The forecasts that were issued, over (time, lead, member, ...), or None if none was asked for.

        `time` is that of the analysis from which each starts, and `valid_time` is `time` plus `lead`. Leads
        that the forcing did not reach are NaN. A forecast whose members `keep` has dropped is left out.
        """
        from enkf_tasks.ensemble.lazy import lazy_forecasts

        schedule, clock = self._plan.extended_forecast, self._plan.clock
        if not (schedule or self._issued):
            return None
        folders = (ForecastFolder.of(self._folder, cycle) for cycle in self._issued)
        kept = [(each, each.read_issue()) for each in folders if each.has_members]
        longest = max([schedule.leads if schedule else 0, *(issue.leads for _, issue in kept)])
        cycles, leads = np.array([each.cycle for each, _ in kept], int), np.arange(1, longest + 1)
        valid = self._times(np.add.outer(cycles, leads).ravel().tolist()).reshape(len(cycles), longest)
        coordinates = {
            "time": self._times(cycles.tolist()),
            LEAD: lead_times(clock, leads),
            MEMBER: np.arange(1, self._plan.members + 1),
            "valid_time": (("time", LEAD), valid),
        }
        arrays = {
            v.name: (
                ("time", LEAD, MEMBER, *v.grid.dimensions),
                lazy_forecasts(v, self._variables, kept, longest, self._plan.members),
                v.attributes,
            )
            for v in self._variables
        }
        return self._dataset(arrays, coordinates)

    @cached_property
    def skill(self) -> pd.DataFrame | None:
        """The scores of the extended forecasts by lead time, or None if none was asked for.

        There is a row for each `source`, `lead` and `estimate`, which is `forecast`, `persistence` or
        `free_run`. The columns are `count`, `rmse`, `bias`, `spread`, `crps`, `crps_skill`, `nse` and `kge`.
        docs/forecasts.md defines them.
        """
        if not (self._plan.extended_forecast or self._issued):
            return None
        table = skill_table(self._folder, self._plan, self._issued)
        return table.assign(lead=lead_times(self._plan.clock, table["lead"].to_numpy()))

    @cached_property
    def stations(self) -> pd.DataFrame:
        """The cycles' scores at each named station, with a row for each `source` and `station`.

        The columns are the `count` of scored observations and that of `outliers`, the forecast's `bias`,
        `spread`, `nse` and `kge`, and the RMS error of each ensemble: `forecast_rmse` and so on.
        """
        return station_scores(station_records(self._folder, self._cycles, self._variables))

    @cached_property
    def impact(self) -> pd.DataFrame | None:
        """The observations' impact on the next forecast (EFSO), or None unless the config has `impact`.

        There is a row for each `source` and `station`, or for each position of those with no name. The other
        columns are the horizontal coordinates, the `count` of observations, their `impact`, which is negative
        if they helped, and the fraction of them that `helped`. docs/impact.md defines them.
        """
        return read_impacts(self._folder, self._cycles, self._variables).table if self._plan.impact else None

    @cached_property
    def initial(self) -> xr.Dataset | None:
        """The ensemble at `cycles.start`, after any spin-up, over (member, ...); None until it is made."""
        return self._at_start("analysis", self._folder.cycle(0).diagnostics)

    @cached_property
    def smoothed_initial(self) -> xr.Dataset | None:
        """The initial ensemble as the smoother has updated it, or None if no smoother has done so yet."""
        return self._at_start("reanalysis", self._folder.cycle(0).reanalysed)

    def _without_noise(self, members: xr.Dataset | None) -> xr.Dataset | None:
        return None if members is None else members[[v.name for v in self._variables if not v.is_noise]]

    @cached_property
    def prior(self) -> xr.Dataset | None:
        """The parameters and the initial state before any observation, over (member, ...)."""
        return self._without_noise(self.initial)

    @cached_property
    def posterior(self) -> xr.Dataset | None:
        """The same as a calibration or another smoother has updated them, or None until one has."""
        return self._without_noise(self.smoothed_initial)

    @cached_property
    def predictions(self) -> pd.DataFrame | None:
        """The model's own `outputs`, observed or not, or None if it has none.

        There is a row for each `output`, `stage`, `station` and `time`, with the members' `mean` and
        `spread`, and their quantiles `q05`, `q50` and `q95` or those that `product` asks for. A twin
        experiment also has the `truth`.
        """
        if not (self._plan.model and self._plan.model.outputs):
            return None
        table = prediction_table(self._folder, self._plan, self._cycles)
        return table.assign(time=self._plan.clock.moments(table["time"].to_numpy()))

    @cached_property
    def observations(self) -> pd.DataFrame:
        """A table with a row for each observation that was read.

        Its columns are `source`, `station`, `time`, the coordinates, `value`, `error` and `status`, which
        says whether the observation was assimilated or why it was not. It also has each ensemble's mean and
        spread at the observation, as `forecast`, `forecast_spread` and so on.
        """
        table = observation_table(self._folder, self._plan.clock, self._cycles)
        for source in (source for source in self._plan.sources if source.output):
            table.loc[table["source"] == source.name, "variable"] = source.output
        return table

    @cached_property
    def diagnostics(self) -> xr.Dataset:
        """The statistics of each cycle, such as innovations, scores and inflation, over `time`.

        Some of them also run over `source` or `variable`. docs/report.md defines each one.
        """
        labels = {
            "source": [source.name for source in self._plan.sources],
            "variable": [variable.name for variable in self._variables if not variable.is_noise],
        }
        return diagnostics_dataset(self._folder, self._cycles, labels).assign_coords(
            time=self._times(self._cycles)
        )


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open the results of an experiment that is finished, interrupted or still running.

    `path` is the folder that the config's `output` names. Nothing in it is changed, and members are read only
    when their values are needed. `Run` describes what you get. For example:

        run = open_run("results")
        mean = run.analysis["sst"].mean("member").compute()
        innovations = run.observations["value"] - run.observations["forecast"]

    An `EnkfError` is raised if the folder holds no results, or was written in a later format than this
    release can read.
    """
    return Run(path)


def diagnostics_dataset(folder: RunFolder, cycles: range, labels: Mapping[str, Sequence[str]]) -> xr.Dataset:
    """Return the statistics of these cycles as a Dataset. `labels` is as for `read_statistics`."""
    found = read_statistics(folder, cycles, labels)
    arrays = {name: (("time", *found.dimensions[name]), table) for name, table in found.tables.items()}
    return xr.Dataset(arrays, {group: np.array(names, str) for group, names in found.labels.items()})
