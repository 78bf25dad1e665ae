"""The extended forecast: members run on from an analysis for several cycles, with no update.

Lead j has the random streams of the j-th cycle after the analysis, and starts from values that are rounded as
a member file would round them. So it has the bits that the cycles would have if they had no observations.
"""

import shutil
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.analysis.verification import prediction_digest
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.ensemble.templates import new_file
from enkf_tasks.errors import EnkfError
from enkf_tasks.models.adapter import MemberFailure, State
from enkf_tasks.models.failures import Attempts, unknown_peaks
from enkf_tasks.observations.window import Window
from enkf_tasks.plan import FORECAST
from enkf_tasks.stages import Job
from enkf_tasks.stages.forecast import Start, add_from_outputs
from enkf_tasks.stages.issue import due_forecasts, issue_one, issuing
from enkf_tasks.store.atomic import write_arrays, write_text
from enkf_tasks.store.folder import MEMBER, EnsembleFolder, batch_name, cycle_name
from enkf_tasks.store.forecasts import EXTENDED, ForecastFolder, along_leads
from enkf_tasks.store.outputs import Tables, write_tables
from enkf_tasks.store.steps import StepWriter


class _GivenUp(EnkfError):
    """The forecast has lost more members than `failures` allows."""


@dataclass(frozen=True)
class _Lead:
    """A lead's observations and their digest. There are none beyond the run's last cycle."""

    window: Window | None
    digest: str = ""


class _Batch:
    """Carries a batch of members through every lead of one forecast, a group at a time."""

    def __init__(self, job: Job, forecast: ForecastFolder, members: range, leads: list[_Lead]) -> None:
        self._job, self._forecast, self._members, self._leads = job, forecast, members, leads
        self._dynamics = job.dynamics(FORECAST).issued_from(forecast.cycle)
        self._start = Start(job, FORECAST, forecast.cycle + 1)
        self._attempts = Attempts(job.folder, job.plan, forecast, forecast.cycle, members)
        self._first = np.cumsum([0, *(len(each.window or ()) for each in leads)])
        # The second of the two is what the analysis predicts if it is held still.
        self._predicted = np.full((2, len(members), self._first[-1]), np.nan)
        self._peaks = np.stack([unknown_peaks(len(members), job.variables)] * len(leads), axis=1)
        self._tables: list[Tables] = []
        self._survived = np.zeros(len(members), int)

    def run(self) -> None:
        forecast, members, batch = self._forecast, self._members, batch_name(self._members)
        variables = along_leads(tuple(self._job.variables), len(self._leads))
        self._dynamics.adapter.get_ready()
        with (
            Ensemble(self._start.files) as analysis,
            new_file(
                forecast.members(batch), variables, members=len(members), durable=forecast.durable
            ) as stored,
            StepWriter(forecast.steps(batch), forecast.durable) as steps,
        ):
            stored[MEMBER][:] = np.arange(members.start, members.stop)
            for group in self._attempts.each(self._dynamics.groups(members)):
                try:
                    self._through_leads(self._start.read(analysis, group), group, stored, steps)
                except MemberFailure as failure:
                    if len(group) > 1:
                        steps.forget(group)
                        self._attempts.split(group)
                        continue
                    try:
                        self._attempts.give_up(group[0], failure)
                    except EnkfError as error:
                        raise _GivenUp(str(error)) from None
        write_tables(forecast.outputs(batch), self._tables, forecast.durable)
        found = {"predicted": self._predicted, "first": self._first, "survived": self._survived}
        found |= {"peaks": self._peaks, "digests": np.array([each.digest for each in self._leads])}
        write_arrays(forecast.predicted(batch), found, forecast.durable)

    def _through_leads(self, state: State, group: range, stored: Any, steps: StepWriter) -> None:
        job, dynamics, issued = self._job, self._dynamics, self._forecast.cycle
        rows = slice(group.start - self._members.start, group.stop - self._members.start)
        operators, restarts = job.assimilation.operators, self._start.restart_files(group[0])
        self._survived[rows], self._peaks[rows] = 0, np.nan
        for variable in job.variables:
            stored[variable.name][rows, 0] = state[variable.name]
        for lead, each in enumerate(self._leads, start=1):
            if each.window:
                ends = dynamics.times(issued + lead)[[0, -1]]
                held = operators.predict(each.window, ends, [state] * 2, len(group))
                self._predicted[1, rows, self._first[lead - 1] : self._first[lead]] = held
        for lead, each in enumerate(self._leads, start=1):
            if lead == 1:
                trajectory = self._start.run(dynamics, state, group, self._attempts.log(group))
            else:
                trajectory = dynamics.run(state, group, issued + lead, self._attempts.log(group))
            # The restart files of one lead are needed only until the next has started from them.
            target = EnsembleFolder(
                job.folder.work / cycle_name(issued) / f"{EXTENDED}_{lead}", durable=False
            )
            with dynamics.adapter.continuing(restarts, target, group[0], job.folder):
                needed = operators.needs(each.window) if each.window is not None else operators.observed
                with dynamics.adapter.outputs(
                    dynamics.times(issued + lead), trajectory, needed.copy
                ) as outputs:
                    if each.window is not None:
                        predicted = operators.predict(each.window, *outputs, len(group))
                        add_from_outputs(job, predicted, group, each.window, issued + lead, trajectory)
                        self._predicted[0, rows, self._first[lead - 1] : self._first[lead]] = predicted
                    elif needed and len(outputs[0]) > 2:
                        steps.add(lead, group, *outputs, [variable.name for variable in needed])
                last = trajectory.finish()
            self._tables += trajectory.tables
            _discard_restarts(restarts, job.folder.work)
            restarts = dynamics.adapter.restart_files(target, group[0])
            state = {
                v.name: last[v.name].astype(v.dtype, copy=False).astype(float, copy=False)
                for v in job.variables
            }
            for name, values in state.items():
                stored[name][rows, lead] = values
            self._survived[rows], self._peaks[rows, lead - 1] = lead, trajectory.peaks
        _discard_restarts(restarts, job.folder.work)


def _discard_restarts(paths: list[Path], work: Path) -> None:
    """Delete the restart files of a lead. Those of the analysis lie elsewhere than in `work`, and stay."""
    if paths and paths[0].is_relative_to(work):
        shutil.rmtree(work.joinpath(*paths[0].relative_to(work).parts[:3]), ignore_errors=True)


def extended_forecast(job: Job, cycles: range, members: range, until: int | None = None) -> None:
    """Make the forecasts that are due from these cycles, for some members.

    With jobs of many cycles the `members` are all, and this job issues the forecasts too. It begins no more
    once the cycle `until` is finished, so that the cycles after that need not wait.
    """
    plan, schedule = job.plan, job.plan.extended_forecast
    assert schedule

    @lru_cache(maxsize=schedule.leads)
    def lead_of(cycle: int) -> _Lead:
        if cycle > plan.clock.cycles:
            return _Lead(None)
        window = Window.read(job.folder.window(cycle))
        return _Lead(window, prediction_digest(window))

    def make(forecast: ForecastFolder, batches: list[range]) -> bool:
        leads = [lead_of(forecast.cycle + j) for j in range(1, schedule.leads_from(forecast.cycle) + 1)]
        try:
            for batch in batches:
                with job.timing("extended_forecast"):
                    _Batch(job, forecast, batch, leads).run()
        except _GivenUp as failure:
            # The cycles do not depend on this forecast, so the run goes on, and tells of it at the end.
            write_text(forecast.given_up, str(failure))
            return False
        return True

    if plan.cycles_per_job == 1:
        for forecast in due_forecasts(job, cycles, until):
            if not forecast.predicted(batch_name(members)).exists():
                make(forecast, [members])
        return
    with issuing(job):
        for forecast in due_forecasts(job, cycles, until):
            # What an interrupted job has left was never flushed, and may not be whole.
            forecast.delete("")
            if make(forecast, plan.member_batches()):
                issue_one(job, forecast)
