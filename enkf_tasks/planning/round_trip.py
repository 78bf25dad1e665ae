"""Trying a model's own files before a run: whether what is written comes back, and to how many digits."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise
from pathlib import Path

import numpy as np

from enkf_tasks.config.schema import Config
from enkf_tasks.ensemble import read_header
from enkf_tasks.ensemble.members import Ensemble
from enkf_tasks.ensemble.restarts import write_restart
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.maths.noise import stream
from enkf_tasks.plan import FileFormat, MemberFile

# Rounding to steps of a tenth of the spread adds a thousandth to the variance, and loses increments of under
# a twentieth of the spread.
_STEPS_PER_SPREAD = 10
_FEWEST_TRIED, _MOST_MEMBERS, _MOST_DECIMALS = 24, 8, 12
# What is not state may be written again with other digits, by this fraction of its largest value.
_OTHER_DIGITS = 1e-4
# Converting units there and back in single precision moves a value by less than this fraction.
_NO_OFFSET = 1e-6


def _changed(values: np.ndarray, size: float, variable: Variable, attempt: int) -> np.ndarray:
    """Return values that differ from these by up to `size`, each in its own way and within the bounds."""
    lower, upper = variable.bounds
    change = size * stream(0, "round trip", attempt).uniform(0.1, 1, values.shape)
    if upper is not None:
        change = np.where(values + change > upper, -change, change)
    return np.clip(values + change, -np.inf if lower is None else lower, upper)


def rounding_step(
    values: np.ndarray, variable: Variable, described: FileFormat, again: Callable[[np.ndarray], np.ndarray]
) -> float:
    """Return the step to which a file rounds values like these, and raise if the user's functions lose them.

    `again` writes values to the file and returns what is then read. The trial changes grow until they stand
    clear of the rounding, so that few digits are told apart from a mistake.
    """
    active = np.isfinite(values)
    peak = float(np.abs(values[active]).max()) or 1.0
    attempts = range(-(-_FEWEST_TRIED // int(active.sum())))
    step, example = 0.0, ""
    for size in (peak / 100, peak / 10, peak, *([10.0] if peak < 10 else [])):
        written = np.array([_changed(values, size, variable, attempt) for attempt in attempts])
        try:
            found = np.array([again(each) for each in written])
        except EnkfError:
            if not example:
                raise
            break
        errors = np.where(active, np.nan_to_num(np.abs(found - written), nan=np.inf), 0)
        step, worst = 2 * float(errors.max()), errors.argmax()
        # A value that is only rounded stays as it is the next time, and one that is offset moves again.
        if errors.max() < np.nanmax(np.abs(written - values)) / 10 and (
            step < _NO_OFFSET * peak or np.nanmax(np.abs(again(found[0]) - found[0])) < step / 4
        ):
            return step
        example = example or f"{written.flat[worst]:.6g} came back as {found.flat[worst]:.6g}"
        if np.array_equal(found[0][active], values[active]) and "is as it was" not in example:
            example += ", and the file is as it was"
    if described.read:
        raise EnkfError(
            f"{described.key}: `read` does not give back the '{variable.name}' that `write` was given:"
            f" {example}. Have write(path, dataset) change the file at `path`, with the cells in the order"
            " and the units in which `read` takes them."
        )
    return step


def few_digits(where: str, name: str, step: float, spread: float, advice: str) -> list[str]:
    """Return a note if values are rounded to steps that are not small beside their spread."""
    if not 0 < spread < _STEPS_PER_SPREAD * step:
        return []
    return [
        f"{where} has too few digits: it rounds '{name}' to steps of about {step:.1g}, and the spread is"
        f" {spread:.2g}. Much of each update will be lost. {advice}"
    ]


def check_rest(original: str, copy: str, described: FileFormat, name: str) -> None:
    """Raise unless a copy has the shapes of the original's arrays, and the values of all but `name`."""
    with read_header(original, described) as before, read_header(copy, described) as after:
        for other, was in before.variables.items():
            now = after.variables.get(other)
            if now is None or now.sizes != was.sizes:
                problem = f"no '{other}'" if now is None else f"'{other}' with the sizes {now.sizes}"
            elif other != name and not _is_kept(was.read(), now.read()):
                problem = f"other values of '{other}'"
            else:
                continue
            raise EnkfError(
                f"{described.key}: after `write` has changed '{name}' in a copy of {original}, `read` finds"
                f" {problem}. Have `write` keep all else that the file holds."
            )


def _is_kept(was: np.ndarray, now: np.ndarray) -> bool:
    if was.dtype.kind != "f" or now.dtype.kind != "f":
        return np.array_equal(was.astype(str), now.astype(str))
    slack = _OTHER_DIGITS * np.abs(was[np.isfinite(was)]).max(initial=0)
    return np.allclose(was, now, rtol=0, atol=slack, equal_nan=True)


def _step_of_state(file: MemberFile, variable: Variable, described: FileFormat) -> float:
    """Write a variable to copies of a member's files, and return the step to which it is rounded."""
    where = file.where(variable.name)
    with tempfile.TemporaryDirectory(prefix="enkf-") as scratch:
        paths = [Path(scratch, str(part), Path(path).name) for part, path in enumerate(file.paths)]

        def again(values: np.ndarray) -> np.ndarray:
            write_restart(file, paths, [variable], {variable.name: values})
            if described.read:
                check_rest(file.paths[where.part], str(paths[where.part]), described, where.name)
            with Ensemble([file.at(paths)]) as written:
                return written.read(variable)

        with Ensemble([file]) as given:
            values = given.read(variable)
        return rounding_step(values, variable, described, again)


def _step_shown(members: Sequence[MemberFile], variable: Variable, active: np.ndarray) -> float:
    """Return the last decimal of the first members' values if the model has evidently rounded them, or 0.

    A first guess that was made by hand has round values too, but they have few digits.
    """
    with Ensemble(members[:2]) as ensemble:
        values = ensemble.read(variable, members=range(1, min(ensemble.size, 2) + 1))[:, active]
    peak = np.abs(values).max()
    decimals = next((each for each in range(_MOST_DECIMALS) if (values.round(each) == values).all()), 0)
    is_sample = len(np.unique(values[0] - values[-1])) > 4
    has_many_digits = decimals > 2 and peak * 10**decimals > 1e4
    return 10.0**-decimals if decimals and (is_sample or has_many_digits) else 0.0


def _spread(config: Config, members: Sequence[MemberFile], variable: Variable, active: np.ndarray) -> float:
    """Return the least spread that the first members, the perturbations or the noise give; or else 0."""
    given = [
        each[variable.name].std for each in (config.ensemble.perturb, config.noise) if variable.name in each
    ]
    spreads = [each for each in given if isinstance(each, float)]
    with Ensemble(members[:_MOST_MEMBERS]) as ensemble:
        numbers = range(1, min(ensemble.size, _MOST_MEMBERS) + 1)
        values = (ensemble.read(variable, members=range(m, m + 1))[0][active] for m in numbers)
        variances = [np.mean((one - other) ** 2) / 2 for one, other in pairwise(values)]
    if any(variances):
        spreads.append(float(np.sqrt(np.mean(variances))))
    return min(spreads, default=0.0)


def try_member_files(
    config: Config,
    members: Sequence[MemberFile],
    variables: Sequence[Variable],
    active: Mapping[str, np.ndarray],
) -> list[str]:
    """Try writing each variable whose format is described, and return notes on those with few digits."""
    first, notes = members[0], []
    is_written = config.runs_command or not config.model
    for variable in variables:
        part = first.where(variable.name).part
        if not (described := first.described(part)) or not (described.write or is_written):
            continue
        step = _step_of_state(first, variable, described)
        if is_written:
            if described.read or described.kind == "text":
                step = max(step, _step_shown(members, variable, active[variable.name]))
            spread = _spread(config, members, variable, active[variable.name])
            advice = f"Have {'`write` and ' if described.write else ''}the model write more digits."
            notes += few_digits(first.paths[part], variable.name, step, spread, advice)
    return notes
