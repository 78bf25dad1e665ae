"""Where everything lies in a results folder. docs/results.md describes each file."""

import os
import re
import shutil
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from enkf_tasks.errors import EnkfError
from enkf_tasks.plan import MemberFile, Plan, from_json
from enkf_tasks.store.atomic import flush
from enkf_tasks.store.integrity import MISSING, check_present, damaged
from enkf_tasks.store.progress import FINISHED, REANALYSED, RunProgress, names_in
from enkf_tasks.store.reading import read_array, read_json

# Increase this whenever an earlier release would misread a folder. All earlier formats stay readable.
FORMAT = 2
# The name of the dimension along which a file holds several members.
MEMBER = "member"
# Under this name, a forecast's file of predictions may also hold those that lack the last analysis.
UNANALYSED = "unanalysed"


def cycle_name(cycle: int | str) -> str:
    """Return the name of a cycle's folder. Text is returned as it is, so that a rule can pass a wildcard."""
    return cycle if isinstance(cycle, str) else f"{cycle:06d}"


def batch_name(members: range) -> str:
    """Return the part of a file's name that says which members it holds, such as 0007 or 0001-0040."""
    return f"{members[0]:04d}" if len(members) == 1 else f"{members[0]:04d}-{members[-1]:04d}"


def parse_batch(name: str) -> range:
    """Return the members that a name from `batch_name` stands for."""
    numbers = [int(part) for part in name.split("-")]
    return range(numbers[0], numbers[-1] + 1)


@dataclass(frozen=True)
class EnsembleFolder:
    """The folder of one cycle's members at one stage: forecast, analysis, reanalysis, free run or truth."""

    path: Path
    durable: bool = True

    def members(self, batch: str) -> Path:
        return self.path / f"member_{batch}.nc"

    def predicted(self, batch: str) -> Path:
        """Return the file with what a batch of members predicts for the observations."""
        return self.path / f"predicted_{batch}.npz"

    def outputs(self, batch: str) -> Path:
        """Return the file with the tables of results that the model gave for a batch of members, if any."""
        return self.path / f"outputs_{batch}.npz"

    @property
    def predictions(self) -> Path:
        """The file with the members' statistics of those tables."""
        return self.path / "predictions.npz"

    def restart(self, member: int) -> Path:
        """Return the folder with a member's restart files, which only a command model has."""
        return self.path / f"restart_{member:04d}"

    def out_of_range(self, member: int) -> Path:
        """Return the file that counts the values which a member's packed restart file could not hold.

        It exists only if there were any.
        """
        return self.path / f"beyond_{member:04d}.json"

    def failure(self, member: int) -> Path:
        """Return the file that says why a member's forecast was given up. It exists only in that case."""
        return self.path / f"failed_{member:04d}.json"

    def failed(self) -> list[int]:
        """Return the numbers of the members whose forecasts were given up."""
        return [batch.start for batch in self._batches(r"failed_(\d+)\.json")]

    def why_lost(self, member: int) -> str:
        """Return the message that says why a member's forecast was given up."""
        return read_json(self.failure(member))["message"]

    @property
    def moments(self) -> Path:
        """The file with the members' mean and spread."""
        return self.path / "moments.nc"

    def _batches(self, pattern: str) -> list[range]:
        found = map(re.compile(pattern).fullmatch, names_in(self.path))
        return sorted({parse_batch(match[1]) for match in found if match}, key=lambda batch: batch.start)

    def read_predicted(self) -> np.ndarray:
        """Return the members' predictions (m, N), with a row for each of the cycle's observations."""
        # Each member file has a file of predictions beside it. Listing both shows when the latter is missing.
        batches = self._batches(r"(?:predicted|member)_([\d-]+)\.n(?:pz|c)")
        if not batches or batches[0].start > 1 or any(a.stop != b.start for a, b in pairwise(batches)):
            check_present(self.path, "predicted_")
            raise damaged(self.path / "predicted_*.npz", MISSING)
        found = [read_array(self.predicted(batch_name(batch)), "predicted") for batch in batches]
        return np.ascontiguousarray((np.concatenate(found) if found[1:] else found[0]).T)

    def files(self, members: int) -> list[MemberFile]:
        """Return the member files in order, after checking that they hold every member exactly once."""
        batches = self._batches(r"member_([\d-]+)\.nc")
        held = [member for batch in batches for member in batch]
        if held != list(range(1, members + 1)):
            check_present(self.path, "member_")
            if lacking := set(range(1, members + 1)) - set(held):
                raise damaged(self.path / f"member_{min(lacking):04d}*.nc", MISSING)
            raise damaged(self.path / "member_*.nc", f"should be members 1 to {members}, once each")
        return [MemberFile(str(self.members(batch_name(batch))), len(batch), MEMBER) for batch in batches]


def _file(name: str) -> "cached_property[Path]":
    return cached_property(lambda cycle: cycle.path / name)


def _stage(name: str) -> "cached_property[EnsembleFolder]":
    return cached_property(lambda cycle: cycle.ensemble(name))


class CycleFolder:
    """The paths of one cycle's files. Cycle 0 holds the initial ensemble, as its analysis.

    Each path is made when it is first asked for, since making all of them for thousands of cycles would take
    seconds.
    """

    forecast = _stage("forecast")
    analysis = _stage("analysis")
    reanalysis = _stage("reanalysis")
    truth = _stage("truth")
    # The synthetic observations of a twin experiment.
    synthetic = _file("truth/observed.npz")
    # The weights, as X5 - I at each place, of the members and of a static ensemble.
    x5 = _file("weights.npy")
    static_x5 = _file("static_weights.npy")
    # The observations' final statuses, the places that they reached, and the sums that inflation needs.
    statuses_and_places = _file("weights.npz")
    inflation = _file("inflation.npz")
    # How many values the update clipped.
    update_counts = _file("update.json")
    # The statistics of the filter and of the smoother. Each is written last, and so marks its work finished.
    diagnostics = _file(FINISHED)
    reanalysed = _file(REANALYSED)

    def __init__(self, root: Path, number: int | str, durable: bool = True) -> None:
        self.number, self.durable = number, durable
        self._root, self._name = root, cycle_name(number)

    def ensemble(self, name: str) -> EnsembleFolder:
        """Return the folder of the analysis, the reanalysis or an ensemble run, by its name."""
        return EnsembleFolder(self.path / name, self.durable)

    @cached_property
    def path(self) -> Path:
        return self._root / f"cycles/{self._name}"

    @cached_property
    def window(self) -> Path:
        """The file with the observations of this cycle's assimilation window."""
        return self._root / f"observations/{self._name}.npz"

    @cached_property
    def truth_file(self) -> MemberFile:
        return MemberFile(str(self.truth.members(batch_name(range(1)))), 1, MEMBER)


# They are cached because every stage asks for its own cycle and the one before it.
_cycle_folder = lru_cache(maxsize=8)(CycleFolder)


class RunFolder(RunProgress):
    """The paths in a results folder. Unless it is `durable`, files are not flushed as they are written."""

    def __init__(self, path: Path, durable: bool = True) -> None:
        super().__init__(path)
        self.durable = durable
        self.inputs = path / "inputs.json"
        # The variables with their grids.
        self.variables = path / "layout.npz"
        self.places = path / "places.npz"
        # The places as they would be with no `spacing`, for a smoother with `lag: all`.
        self.column_places = path / "columns.npz"
        self.forcing = path / "forcing.npz"
        self.static = EnsembleFolder(path / "static", durable)
        self.windows = path / "observations"
        self.origin = path / "origin"
        self.errors = path / "errors.npz"
        self.random_fields = path / "random_fields"
        self.report = path / "report.html"
        self.summary = path / "summary.json"
        self.estimates = path / "estimates.nc"
        # The extended forecasts, those that later ones have replaced, and the file that sums them up.
        self.forecasts = path / "forecasts"
        self.superseded = path / "forecasts" / "superseded"
        self.forecast_product = path / "forecasts.nc"
        # The statistics of the model's own outputs, and the parameters of a smoother's posterior members.
        self.prediction_table = path / "predictions.csv"
        self.posterior_table = path / "posterior.csv"
        self.logs = path / "logs"
        self.failure = path / "logs" / "failure.txt"
        self.work = path / "work"
        self.inventory = path / ".inventory.npz"
        # The user's files that jobs read, and the note that one of them has changed while the run went on.
        self.watched = path / ".watched.json"
        self.changed_input = path / ".changed_input.txt"
        self.scratch = path / ".scratch"
        self.single_analysis = path / "analysis"
        self.increments = path / "increments"
        self.observation_table = path / "observations.csv"

    def cycle(self, number: int | str) -> CycleFolder:
        return _cycle_folder(self.path, number, self.durable)

    def window(self, cycle: int) -> str:
        """Return the path of a cycle's observations as text, which is quicker in loops over all cycles."""
        return f"{self.path}/observations/{cycle:06d}.npz"

    def read_record(self) -> dict[str, Any]:
        """Return the content of run.json: the format, the versions, the config, the notes and the plan."""
        if not self.record.is_file():
            raise EnkfError(
                f"{self.path} is not a results folder: it has no run.json. Give the config's `output`."
            )
        record = read_json(self.record)
        if record.get("format", FORMAT + 1) > FORMAT:
            raise EnkfError(
                f"{self.path} has format {record.get('format')}, and this version of enkf-tasks reads up to "
                f"format {FORMAT}. Upgrade enkf-tasks."
            )
        return record

    def read_plan(self) -> Plan:
        plan = self.read_record().get("plan")
        if plan is None:
            raise EnkfError(f"The run in {self.path} was stopped before its first job. Run it again.")
        try:
            return from_json(Plan, plan)
        except (KeyError, TypeError, AttributeError):
            raise damaged(self.record, "is damaged, or from a later version of enkf-tasks") from None

    def analysed_files(self, plan: Plan) -> list[MemberFile]:
        """Return the files to which `enkf analyse` writes the members.

        Each has the name of the user's own file, and below `analysis` as much of its path as tells it from
        the others.
        """
        files = plan.initial.members
        common = os.path.commonpath(
            [os.path.dirname(os.path.normpath(p)) for file in files for p in file.paths]
        )
        moved = {
            p: str(self.single_analysis / os.path.relpath(p, common)) for file in files for p in file.paths
        }
        return [file.moved(moved) for file in files]

    def increment_files(self, plan: Plan) -> list[Path]:
        """Return the files of increments that `enkf analyse` writes, one for each of `analysed_files`."""
        if not plan.product.increments:
            return []
        own = (Path(each.path).relative_to(self.single_analysis) for each in self.analysed_files(plan))
        return [self.increments / (path if path.suffix == ".nc" else f"{path}.nc") for path in own]

    def discard(self, path: Path) -> None:
        """Remove a folder in one step, so that a kill cannot leave half of it under its own name."""
        if path.exists():
            trash = self.scratch / "trash"
            shutil.rmtree(trash, ignore_errors=True)
            self.scratch.mkdir(exist_ok=True)
            path.rename(trash)
            if self.durable:
                # Otherwise a loss of power could bring the folder back, beside settings that did not make it.
                flush(path.parent)
            shutil.rmtree(trash)

    def discard_report(self) -> None:
        """Remove the files that sum up a run, which is then no longer finished."""
        tables = self.prediction_table, self.posterior_table
        for path in (self.inventory, self.report, self.summary, self.estimates, *tables):
            path.unlink(missing_ok=True)

    def refuse_if_unusable(self) -> None:
        """Raise an error if a run cannot write here, or would overwrite files that are not a run's."""
        if "\\" in str(self.path):
            raise EnkfError(
                f"output: the NetCDF library would take the backslash in {self.path} for a slash. Choose"
                " another folder."
            )
        if self.record.exists():
            return
        ours = [
            "cycles",
            "observations",
            "analysis",
            "logs",
            "work",
            self.forcing.name,
            self.random_fields.name,
            self.report.name,
            self.summary.name,
            self.estimates.name,
            self.inputs.name,
            self.observation_table.name,
            self.prediction_table.name,
            self.posterior_table.name,
        ]
        if taken := [name for name in ours if (self.path / name).exists()]:
            raise EnkfError(
                f"output: {self.path} is not a results folder, and already holds '{taken[0]}'. "
                "Choose an empty or a new folder."
            )
