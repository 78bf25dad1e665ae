"""`enkf fit`: maximum-likelihood estimates of config keys, from the innovations (Katzfuss et al. 2016).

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

from enkf_tasks.cli.run import run_experiment
from enkf_tasks.cli.terminal import console
from enkf_tasks.config.load import ConfigFile, load_config
from enkf_tasks.config.observations import TableConfig
from enkf_tasks.config.schema import Config
from enkf_tasks.driver.prepare import ChangedInputsError
from enkf_tasks.errors import EnkfError
from enkf_tasks.maths.likelihood import interval, maximise
from enkf_tasks.planning.experiment import plan_experiment
from enkf_tasks.results import Run, open_run
from enkf_tasks.store.atomic import write_csv, write_json

# A source's keys that say how its own files are read.
_ON_READING = (
    *("reader", "stations", "columns", "at", "coordinates", "units", "flags", "range", "thin", "merge"),
    *TableConfig.model_fields,
)
# The outlier check would drop the very observations that speak against a value. The smoother and the free run
# do not enter the likelihood, and would only cost time.
_IN_EVERY_TRIAL = ("analysis.outliers=none", "smoother=null", "free_run=false", "extended_forecast=null")
_CANNOT_BE_FITTED = (
    "twin",
    "smoother",
    "extended_forecast",
    "product",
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
class SearchRange:
    """The values of one config key that are to be searched, given as KEY=LOW:HIGH."""

    key: str
    low: float
    high: float

    @classmethod
    def of(cls, text: str) -> "SearchRange":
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
        """Return the value that lies this fraction of the way from `low` to `high`.

        A wide range of positive numbers is divided logarithmically. The value is rounded, since it names a
        folder.
        """
        fraction = round(float(fraction), 4)
        if fraction in (0, 1):
            return self.high if fraction else self.low
        if 0 < 4 * self.low <= self.high:
            return float(f"{self.low * (self.high / self.low) ** fraction:.5g}")
        width = self.high - self.low
        return round(self.low + fraction * width, 4 - math.floor(math.log10(width)))


def run_trial(file: ConfigFile, cores: int, profile: str | None) -> None:
    if not run_experiment(file, cores, profile):
        raise EnkfError("Snakemake did not finish it. Check the profile.")


class _Trials:
    """The runs of a fit, each in a folder of its own below fit/, and their log-likelihoods."""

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
        """Run or resume the trial with these values, and open its results."""
        file = self.config(name, values)
        try:
            self._run(file)
        except ChangedInputsError as error:
            raise EnkfError(
                f"{error.changes}\nDelete {self.folder} to fit afresh, or --set output=NAME."
            ) from None
        except EnkfError as error:
            raise EnkfError(
                f"The run for {name} failed. If that value is at fault, narrow the range.\n{error}"
            ) from None
        return open_run(file.output)

    @staticmethod
    def _refuse_fitting(error: str, searched: Sequence[str]) -> None:
        for key in (key for key in searched if f"{key}.".startswith(f"{error}.")):
            raise EnkfError(
                f"{key} cannot be fitted, because each synthetic observation keeps the error that it was"
                f" drawn with. Give {error} as one number, in the state's units."
            )

    def fix_synthetic_observations(self, searched: Sequence[str]) -> None:
        """Make a twin experiment's observations once, and give them to all trials as tables.

        Otherwise each trial's values would change the truth, and with it the observations. `searched`
        are the keys that are fitted.
        """
        sources = [name for name, each in self._file.config.observations.items() if each.synthetic]
        observed = self._finished("twin", {}).observations if sources else pd.DataFrame()
        self._assignments.append("twin=null")
        for number, name in enumerate(sources, start=1):
            source, own = self._file.config.observations[name], observed[observed["source"] == name]
            if source.files:
                own = own[own["status"].isin(["assimilated", "verified", "outlier"])]
            rows = own.loc[:, "time":"value"].assign(station=own["station"])
            # The table is in the state's units and on its grid, so the keys for the user's files must go.
            dropped = source.given(*_ON_READING)
            if source.relative_error or (source.files and own["error"].ne(source.least_error).any()):
                rows = rows.assign(error=own["error"])
                dropped += source.given("error")
                self._refuse_fitting(f"observations.{name}.error", searched)
            rows = rows.dropna(axis=1, how="all")
            path = self.folder / f"synthetic_{number}.csv"
            # pandas chooses the digits of each number and time, on which the trials' results depend.
            text = rows.astype(str).where(rows.notna(), "")
            write_csv(path, {column: text[column].to_numpy(object) for column in text})
            self._assignments += [
                *(f"observations.{name}.{key}=null" for key in ("synthetic", *dropped)),
                f"observations.{name}.files={json.dumps(str(path), ensure_ascii=False)}",
            ]

    def log_likelihood(self, values: dict[str, float]) -> float:
        name = ",".join(f"{key}={value!r}" for key, value in values.items())
        if name not in self.tried:
            run = self._finished(name, values)
            self._require_same_observations(run, name)
            total = float(run.diagnostics["log_likelihood"].values[self._burn_in :].sum())
            if not math.isfinite(total):
                raise EnkfError(
                    f"The run for {name} has no likelihood. There is none for correlated errors whose"
                    " covariance is singular, is given as perturbations, or covers very many observations."
                    " Fit without them."
                )
            self.tried[name] = {"values": values, "log_likelihood": total, "folder": name}
            console.print(f"{name}: log-likelihood {total:.2f}")
        return self.tried[name]["log_likelihood"]

    def _require_same_observations(self, run: Run, name: str) -> None:
        table = run.observations
        counted = (table["status"] == "assimilated") & (table["cycle"] > self._burn_in)
        observed = table.loc[counted, ["source", "cycle", "value"]].reset_index(drop=True)
        if observed.empty:
            when = " after the burn-in" if self._burn_in else ""
            raise EnkfError(f"No observation is assimilated{when}. See `enkf check`.")
        if self._observed is not None and not observed.equals(self._observed):
            raise EnkfError(
                f"The run for {name} assimilates other observations than the first, so their likelihoods"
                " cannot be compared. Fit no key that selects or changes observations."
            )
        self._observed = observed


def _cautions(config: Config) -> list[str]:
    """Return notes on what may bias the estimates under this config."""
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


def _search(trials: _Trials, ranges: list[SearchRange]) -> tuple[dict[str, Any], list[str]]:
    """Find the maximum and each key's likelihood interval. Return them as fit.json has them, and warnings."""

    def f(point: np.ndarray) -> float:
        """Return the log-likelihood at a point of the unit cube, whose axes are the ranges."""
        return trials.log_likelihood({each.key: each.value(u) for each, u in zip(ranges, point, strict=True)})

    best = maximise(f, len(ranges))
    for i, each in enumerate(ranges):
        far_off = best.copy()
        far_off[i] = (best[i] + 0.5) % 1
        if f(far_off) == f(best):
            raise EnkfError(
                f"{each.key} does not change the likelihood, so it cannot be fitted. Check that it is used."
            )
    ends = [interval(f, best, i) for i in range(len(ranges))]
    best_trial, warnings = max(trials.tried.values(), key=lambda trial: trial["log_likelihood"]), []
    if best_trial["log_likelihood"] > f(best) + 0.5:
        warnings.append(
            "The likelihood is rough or has several peaks, so the intervals are a guide at best. Try more"
            " members, or a narrower range."
        )
    estimates = {}
    for each, pair in zip(ranges, ends, strict=True):
        limits = [each.value(end) if np.isfinite(end) else None for end in pair]
        estimates[each.key] = {
            "estimate": best_trial["values"][each.key],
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
        "log_likelihood": best_trial["log_likelihood"],
        "folder": best_trial["folder"],
    }, warnings


def _print_estimates(found: dict[str, Any], path: Path) -> None:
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
    """Fit the keys, print the estimates, and return what is written to fit.json.

    `file` has been loaded with the `assignments` of --set, which every trial gets too.
    """
    searched = [SearchRange.of(text) for text in ranges]
    keys = [each.key for each in searched]
    if len(set(keys)) < len(keys):
        raise EnkfError(f"{max(keys, key=keys.count)} is given twice. Give each key one range.")
    if not file.config.analysis.traits.assimilates:
        raise EnkfError(
            f"analysis.scheme: `{file.config.analysis.scheme}` makes no analysis, and so has no likelihood."
            " Choose another."
        )
    if file.config.smoother and file.config.smoother.alphas:
        raise EnkfError(
            "`enkf fit` tunes a filter, and `smoother.method: esmda` runs none. Run the calibration with each"
            " setting, by --set, and judge them on withheld observations with `enkf compare`."
        )
    trials = _Trials(file, assignments, burn_in, lambda trial: run_trial(trial, cores, profile))
    # Check both ends of the ranges, and a point between, before anything runs. That point's values are seldom
    # whole numbers, so a key that takes only those is refused here.
    for fraction in (0.3183, 0, 1):
        trial = trials.config("", {each.key: each.value(fraction) for each in searched})
        if burn_in >= (cycles := plan_experiment(trial, cycling=True).plan.clock.cycles):
            raise EnkfError(f"--burn-in {burn_in} leaves none of the {cycles} cycles. Lower it.")
    notes = _cautions(trial.config)
    for note in notes:
        console.print(f"Note: {note}")
    path = trials.folder / "fit.json"
    path.unlink(missing_ok=True)
    trials.fix_synthetic_observations([each.key for each in searched])
    found, warnings = _search(trials, searched)
    in_order = sorted(trials.tried.values(), key=lambda trial: list(trial["values"].values()))
    found |= {"burn_in": burn_in, "notes": notes, "warnings": warnings, "trials": in_order}
    write_json(path, found)
    _print_estimates(found, path)
    return found
