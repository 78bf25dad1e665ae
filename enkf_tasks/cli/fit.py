"""`enkf fit`: the values of config keys that make the innovations most likely (Katzfuss et al. 2016).

Each trial is an ordinary run with the same seed, in a folder named after its values. The search is
deterministic, so the same command retraces its steps through the finished runs and goes on from there.
"""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from enkf_tasks.cli.terminal import console, progress
from enkf_tasks.config.load import ConfigFile, load_config
from enkf_tasks.config.schema import Config
from enkf_tasks.driver.prepare import lock_and_prepare
from enkf_tasks.driver.runner import run_segments, snakemake_arguments
from enkf_tasks.errors import EnkfError
from enkf_tasks.maths.likelihood import interval, maximise
from enkf_tasks.planning.experiment import survey
from enkf_tasks.results import Run, open_run
from enkf_tasks.store.atomic import write_json, write_text
from enkf_tasks.store.folder import RunFolder

# The outlier check would drop the very observations that speak against a value. The rest only costs time.
_IN_EVERY_TRIAL = ("analysis.outliers=none", "smoother=null", "free_run=false")
_CANNOT_BE_FITTED = (
    "twin",
    "smoother",
    "cycles",
    "seed",
    "jobs",
    "keep",
    "failures",
    "dask",
    "memory",
    "analysis.outliers",
)


@dataclass(frozen=True)
class Range:
    key: str
    low: float
    high: float

    @classmethod
    def of(cls, text: str) -> "Range":
        key, _, ends = text.partition("=")
        try:
            low, high = map(float, ends.split(":"))
        except ValueError:
            low = high = math.nan
        if not (key := key.strip()) or not -math.inf < low < high < math.inf:
            raise EnkfError(f"{text}: write it as KEY=LOW:HIGH with LOW below HIGH, as in noise.x.std=0.1:2.")
        if any(f"{key}.".startswith(f"{each}.") for each in _CANNOT_BE_FITTED):
            raise EnkfError(
                f"{key} cannot be fitted. Choose a setting of the model, its noise, a source or the analysis."
            )
        return cls(key, low, high)

    def value(self, fraction: float) -> float:
        """Rounded, since it names a folder. A wide range of positive numbers is searched in logarithms."""
        fraction = round(float(fraction), 4)
        if fraction in (0, 1):
            return self.high if fraction else self.low
        if 0 < 4 * self.low <= self.high:
            return float(f"{self.low * (self.high / self.low) ** fraction:.5g}")
        width = self.high - self.low
        return round(self.low + fraction * width, 4 - math.floor(math.log10(width)))


def run_trial(file: ConfigFile, cores: int, profile: str | None) -> None:
    folder, arguments = RunFolder(file.output), snakemake_arguments(file, profile, [])
    plan, lock = lock_and_prepare(file)
    try:
        with progress(folder, plan) as tick:
            if not run_segments(folder, plan, cores, arguments, tick):
                raise EnkfError("Snakemake did not finish it. Check the profile.")
    finally:
        lock.release()


class _Trials:
    """Runs the experiment in sub-folders, and remembers each log-likelihood."""

    def __init__(
        self, file: ConfigFile, given: Sequence[str], burn_in: int, run: Callable[[ConfigFile], None]
    ) -> None:
        self._file, self._burn_in, self._run = file, burn_in, run
        self._assignments = [*given, *_IN_EVERY_TRIAL]
        self._observed: pd.DataFrame | None = None
        self.folder = file.output / "fit"
        self.tried: dict[str, dict[str, Any]] = {}

    def config(self, name: str, values: dict[str, float]) -> ConfigFile:
        changes: dict[str, Any] = values | {"output": str(self.folder / name)}
        assignments = [f"{key}={json.dumps(value, ensure_ascii=False)}" for key, value in changes.items()]
        return load_config(self._file.path, [*self._assignments, *assignments])

    def _finished(self, name: str, values: dict[str, float]) -> Run:
        file = self.config(name, values)
        try:
            self._run(file)
        except EnkfError as error:
            if "were made from other inputs" in str(error):
                changes = "\n".join(str(error).splitlines()[:-1] or [str(error)])
                raise EnkfError(
                    f"{changes}\nDelete {self.folder} to fit afresh, or --set output=NAME."
                ) from None
            raise EnkfError(
                f"The run for {name} failed. If that value is at fault, narrow the range.\n{error}"
            ) from None
        return open_run(file.output)

    def leave_the_truth_alone(self) -> None:
        """A trial value would change a twin's truth too. So its observations are made once, as tables."""
        sources = [name for name, each in self._file.config.observations.items() if each.synthetic]
        observed = self._finished("twin", {}).observations if sources else pd.DataFrame()
        self._assignments.append("twin=null")
        for number, name in enumerate(sources, start=1):
            rows = observed[observed["source"] == name].loc[:, "time":"value"].dropna(axis=1, how="all")
            path = self.folder / f"synthetic_{number}.csv"
            write_text(path, rows.to_csv(index=False))
            self._assignments += [
                f"observations.{name}.synthetic=null",
                f"observations.{name}.files={json.dumps(str(path), ensure_ascii=False)}",
            ]

    def log_likelihood(self, values: dict[str, float]) -> float:
        name = ",".join(f"{key}={value!r}" for key, value in values.items())
        if name not in self.tried:
            run = self._finished(name, values)
            self._check_observed(run, name)
            total = float(run.diagnostics["log_likelihood"].values[self._burn_in :].sum())
            if not math.isfinite(total):
                raise EnkfError(
                    f"The run for {name} has no likelihood: correlated errors that are singular, given as"
                    " perturbations or very many have none. Fit without them."
                )
            self.tried[name] = {"values": values, "log_likelihood": total, "folder": name}
            console.print(f"{name}: log-likelihood {total:.2f}")
        return self.tried[name]["log_likelihood"]

    def _check_observed(self, run: Run, name: str) -> None:
        table = run.observations
        counted = (table["status"] == "assimilated") & (table["cycle"] > self._burn_in)
        observed = table.loc[counted, ["source", "cycle", "value"]].reset_index(drop=True)
        if observed.empty:
            raise EnkfError(
                f"No observation is assimilated{' after the burn-in' * bool(self._burn_in)}. See `enkf"
                " check`."
            )
        if self._observed is not None and not observed.equals(self._observed):
            raise EnkfError(
                f"The run for {name} assimilates other observations than the first, so their likelihoods"
                " cannot be compared. Fit no key that selects or changes observations."
            )
        self._observed = observed


def _cautions(config: Config) -> list[str]:
    notes = ["The outlier check is off in a fit. Take gross errors out with a source's `range` or `flags`."]
    if (
        config.analysis.inflation.method in ("auto", "random_ensemble")
        and not config.analysis.traits.single_state
    ):
        notes.append(
            "Adaptive inflation stands in for errors that the config leaves out, and so biases fitted"
            " errors and noise. With enough members, --set analysis.inflation=none."
        )
    if config.analysis.localisation:
        notes.append(
            "The likelihood takes the covariance untapered, so with few members errors come out too large."
        )
    return notes


def _estimates(trials: _Trials, ranges: list[Range]) -> tuple[dict[str, Any], list[str]]:
    def f(point: np.ndarray) -> float:
        return trials.log_likelihood({each.key: each.value(u) for each, u in zip(ranges, point, strict=True)})

    best = maximise(f, len(ranges))
    for i, each in enumerate(ranges):
        if f(np.where(np.arange(len(ranges)) == i, (best[i] + 0.5) % 1, best)) == f(best):
            raise EnkfError(
                f"{each.key} does not change the likelihood, so it cannot be fitted. Check that it is used."
            )
    ends = [interval(f, best, i) for i in range(len(ranges))]
    top, warnings = max(trials.tried.values(), key=lambda trial: trial["log_likelihood"]), []
    if top["log_likelihood"] > f(best) + 0.5:
        warnings.append(
            "The likelihood is rough or has several peaks, so the intervals are a guide at best. Try more"
            " members, or a narrower range."
        )
    estimates = {}
    for each, pair in zip(ranges, ends, strict=True):
        limits = [each.value(end) if np.isfinite(end) else None for end in pair]
        estimates[each.key] = {
            "estimate": top["values"][each.key],
            "interval": limits,
            "range": [each.low, each.high],
        }
        if None in limits:
            warnings.append(
                f"The interval of {each.key} goes beyond the range searched, and its maximum may too. Widen"
                " the range."
            )
    return {
        "estimates": estimates,
        "log_likelihood": top["log_likelihood"],
        "folder": top["folder"],
    }, warnings


def _print(found: dict[str, Any], path: Path) -> None:
    console.print()
    for key, each in found["estimates"].items():
        low, high = (
            f"{word} {limit:g}" if end is None else f"{end:g}"
            for end, limit, word in zip(each["interval"], each["range"], ("below", "above"), strict=True)
        )
        console.print(f"{key} = {each['estimate']:g}, with a 95% likelihood interval from {low} to {high}")
    for warning in found["warnings"]:
        console.print(f"Warning: {warning}", style="yellow")
    console.print(
        f"The log-likelihood is {found['log_likelihood']:.2f}. All {len(found['trials'])} trials are in"
        f" {path}"
    )


def fit(
    file: ConfigFile,
    ranges: Sequence[str],
    assignments: Sequence[str],
    burn_in: int,
    cores: int,
    profile: str | None,
) -> dict[str, Any]:
    """`file` was loaded with the `assignments`. Returns what it writes to fit.json."""
    searched = [Range.of(text) for text in ranges]
    keys = [each.key for each in searched]
    if len(set(keys)) < len(keys):
        raise EnkfError(f"{max(keys, key=keys.count)} is given twice. Give each key one range.")
    if not file.config.analysis.traits.assimilates:
        raise EnkfError(
            f"analysis.scheme: `{file.config.analysis.scheme}` makes no analysis, and so has no likelihood."
            " Choose another."
        )
    trials = _Trials(file, assignments, burn_in, lambda trial: run_trial(trial, cores, profile))
    # Before anything runs. The value inside is seldom whole, which finds the keys that count things.
    for fraction in (0.3183, 0, 1):
        trial = trials.config("", {each.key: each.value(fraction) for each in searched})
        if burn_in >= (cycles := survey(trial, cycling=True).plan.clock.cycles):
            raise EnkfError(f"--burn-in {burn_in} leaves none of the {cycles} cycles. Lower it.")
    notes = _cautions(trial.config)
    for note in notes:
        console.print(f"Note: {note}")
    path = trials.folder / "fit.json"
    path.unlink(missing_ok=True)
    trials.leave_the_truth_alone()
    found, warnings = _estimates(trials, searched)
    in_order = sorted(trials.tried.values(), key=lambda trial: list(trial["values"].values()))
    found |= {"burn_in": burn_in, "notes": notes, "warnings": warnings, "trials": in_order}
    write_json(path, found)
    _print(found, path)
    return found
