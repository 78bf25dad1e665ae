"""When most of a source is far from the forecast: which side is taken to be at fault."""

import numpy as np
import pytest
from support.helpers import BATCHED, analyse, run_in_process, write_config, write_members, write_table

from enkf_tasks import EnkfError
from enkf_tasks.maths import gain
from enkf_tasks.report.summary import summarise

pytestmark = pytest.mark.slow
X = np.arange(12.0)


def experiment(folder, sources, cycles=4, **changes):
    """The members of `u` and `v` are 10 with a spread of 0.5. A source gives its values by cycle and cell."""
    generator, observations = np.random.default_rng(1), {}
    members = 10 + 0.5 * generator.normal(size=(2, 8, 1)) * np.ones(len(X))
    for name, values in sources.items():
        values = np.broadcast_to(values, (max(cycles, 1), len(X)))
        cycle, x = np.nonzero(np.isfinite(values))
        columns = {"x": x, "value": values[cycle, x]} | ({"time": cycle + 1} if cycles else {})
        table = write_table(folder / f"{name}.csv", **columns)
        observations[name] = {"files": table, "variable": "v" if name == "of_v" else "u", "error": 0.5}
    config = {
        "state": ["u", "v"],
        "ensemble": write_members(folder, {"u": ("x", members[0]), "v": ("x", members[1])}, {"x": X}),
        "observations": observations,
    }
    if not cycles:
        return write_config(folder, **config | changes)
    config |= {"cycles": {"start": 0, "end": cycles, "every": 1}, "jobs": BATCHED}
    config |= {"noise": {"u": {"std": 0.5, "length": 30}}}
    return write_config(folder, "def step(state, start, end):\n    return {}\n", **config | changes)


def measured(*truth, seed=0, cells=slice(None)):
    values = np.full((len(truth), len(X)), np.nan)
    values[:, cells] = (np.c_[list(truth)] + 0.5 * np.random.default_rng(seed).normal(size=values.shape))[
        :, cells
    ]
    return values


def used(run, source):
    """Return how many of a source's observations each cycle assimilated."""
    return run.diagnostics["count"].sel(source=source).values.tolist()


def findings(run):
    found = {}
    for each in summarise(run)["findings"]:
        found[each["code"]] = found.get(each["code"], "") + each["message"]
    return found


@pytest.mark.parametrize("alone", [True, False])
@pytest.mark.parametrize("bad", [30, -500])
def test_one_bad_day_is_left_out_and_reported(tmp_path, alone, bad):
    sources = {"a": measured(10, 10, bad, 10)} | ({} if alone else {"b": measured(10, 10, 10, 10, seed=1)})
    run = run_in_process(experiment(tmp_path, sources))
    assert used(run, "a") == [12, 12, 0, 12]
    assert abs(run.analysis["u"].mean("member") - 10).max() < 1
    assert list(found := findings(run)) == ["source_left_out"]
    assert "'a' lay beyond `analysis.outliers` in cycle 3" in found["source_left_out"]


def test_a_source_that_stays_bad_is_kept_out_by_one_that_fits(tmp_path):
    sources = {"a": measured(10, 30, 30, 30), "b": measured(10, 10, 10, 10, seed=1, cells=[3, 8])}
    assert used(run_in_process(experiment(tmp_path, sources)), "a") == [12, 0, 0, 0]


@pytest.mark.parametrize(
    ("fill", "cells"), [(-999, 12), (99, 1), (9.96921e36, 1), (0, 12), (372.15, 1), (372.15, 2)]
)
def test_fill_values_are_never_let_in_however_long_they_last(tmp_path, fill, cells):
    values = measured(10, 10, 10, 10, cells=slice(cells))
    values[1:, :cells] = fill
    run = run_in_process(experiment(tmp_path, {"a": values}))
    assert used(run, "a") == [cells, 0, 0, 0]
    assert "`observations.a.missing`" in findings(run)["source_left_out"]


def test_the_measurements_among_fill_values_are_used(tmp_path):
    values = np.where(X % 6 == 0, 10.5, 99)
    run = analyse(experiment(tmp_path, {"a": values}, cycles=0))
    assert run.observations["status"].eq("assimilated").tolist() == (values < 99).tolist()


LOST = (10, *[20] * 5)
FITS = [10] * 6
LOCAL = {"analysis": {"localisation": {"radius": 3}}}


@pytest.mark.parametrize(
    ("others", "cells", "changes"),
    [
        ({}, slice(None), {}),
        ({"b": measured(*LOST, seed=1)}, slice(None), {}),
        ({"of_v": measured(*FITS, seed=1)}, slice(None), {}),
        ({"b": measured(*FITS, seed=1, cells=[11])}, slice(5), LOCAL),
        ({"b": np.full((6, 12), -999.0)}, slice(None), {}),
    ],
    ids=["alone", "two agree", "another variable fits", "another region fits", "the other is fill"],
)
def test_a_filter_that_has_lost_the_truth_is_rescued_in_the_second_cycle(tmp_path, others, cells, changes):
    sources = {"a": measured(*LOST, cells=cells)} | others
    run = run_in_process(experiment(tmp_path, sources, cycles=6, **changes))
    count = len(X[cells])
    assert used(run, "a")[:3] == [count, 0, count]
    assert abs(run.analysis["u"][-1, :, :3].mean() - 20) < 1
    assert "'a'" in (found := findings(run))["forecast_at_fault"]
    assert "'a'" not in found.get("source_left_out", "")


@pytest.mark.parametrize(("far_between", "count"), [(4, 12), (1, 0)])
def test_a_misfit_lasts_through_a_cycle_in_which_much_of_it_remains(tmp_path, far_between, count):
    values = measured(20, 10, 20)
    values[1, :far_between] += 10
    assert used(run_in_process(experiment(tmp_path, {"a": values}, cycles=3)), "a") == [
        0,
        12 - far_between,
        count,
    ]


def test_equal_values_on_a_bound_are_measurements(tmp_path):
    state = {"u": {"bounds": [0, None]}, "v": {}}
    assert used(run_in_process(experiment(tmp_path, {"a": 0.0}, cycles=2, state=state)), "a") == [0, 12]


@pytest.mark.parametrize(("other", "count"), [(20, 12), (10, 0), (1, 0), (None, 0)])
def test_a_single_analysis_blames_the_forecast_only_if_a_second_source_does(tmp_path, other, count):
    sources = {"a": measured(20)} | ({"b": measured(other, seed=1)} if other else {})
    table = analyse(experiment(tmp_path, sources, cycles=0)).observations
    assert table["status"][table["source"] == "a"].eq("assimilated").sum() == count


def test_numbers_that_the_algebra_cannot_hold_are_refused_in_words(tmp_path, monkeypatch):
    config = experiment(tmp_path, {"a": measured(10)}, cycles=0)
    with pytest.raises(EnkfError, match=r"observations\.a: the analysis would overflow.*error of 1e-200"):
        analyse(config, "observations.a.error=1e-200")
    monkeypatch.setattr(gain, "_ill_conditioned", lambda S: np.linalg.cholesky(-np.eye(2)))
    with pytest.raises(EnkfError, match="analysis of cycle 1 cannot be solved"):
        analyse(config)
