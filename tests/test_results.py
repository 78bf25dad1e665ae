"""What `open_run` and the report give."""

import json
import re

import numpy as np
import pytest
import xarray as xr
from support.helpers import (
    BATCHED,
    IDENTITY,
    run_in_process,
    small_twin,
    write_config,
    write_members,
    write_table,
)

from enkf_tasks import EnkfError, open_run


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    source = {"variable": "u", "error": 0.3, "synthetic": {"stride": 2}}
    config = small_twin(tmp_path_factory.mktemp("run"), observations={"<b>$a{": source}, jobs={"members": 2})
    return run_in_process(config, report=True)


def findings(run):
    return [each["code"] for each in json.loads((run.path / "summary.json").read_text())["findings"]]


@pytest.mark.parametrize(
    "key", [np.s_[1, 3], np.s_[::-1, 1::2, -1], np.s_[:, [4, 0], 2:5, ::-3], np.s_[:0], np.s_[0, :, None, 1]]
)
def test_lazy_results_index_like_loaded_ones(run, key):
    lazy = run.analysis["u"].data
    np.testing.assert_array_equal(lazy[key].compute(), lazy.compute()[key])


def test_results_can_be_saved_again(run, tmp_path):
    run.analysis.to_netcdf(tmp_path / "a.nc")
    run.diagnostics.to_netcdf(tmp_path / "d.nc")
    xr.testing.assert_equal(xr.load_dataset(tmp_path / "a.nc"), run.analysis.compute())


def test_estimates_hold_the_means_and_spreads_of_the_members(run):
    estimates = xr.load_dataset(run.path / "estimates.nc")
    for stage in ("free_run", "forecast", "analysis", "reanalysis"):
        xr.testing.assert_allclose(
            estimates[f"u_{stage}_mean"], getattr(run, stage)["u"].mean("member"), atol=1e-14
        )
        xr.testing.assert_allclose(
            estimates[f"u_{stage}_spread"], getattr(run, stage)["u"].std("member", ddof=1), atol=1e-14
        )
    xr.testing.assert_equal(estimates["u_truth"], run.truth["u"])


def test_the_page_escapes_names_and_needs_no_network(run):
    page = (run.path / "report.html").read_text()
    assert "&lt;b&gt;$a{" in page and "<b>" not in page
    addresses = re.findall(r"""(?:href=|src=|url\()["']?(.{5})""", page)
    assert {each[0] if each[0] == "#" else each for each in addresses} == {"#", "data:"}


def test_the_free_run_is_what_scheme_none_gives(run):
    free = run_in_process(
        run.path.parent / "config.yaml",
        "output=free",
        "analysis={scheme: none}",
        "smoother=null",
        "free_run=false",
    )
    xr.testing.assert_identical(free.analysis.compute(), run.free_run.compute())
    assert set(free.observations["status"]) == {"verified"}


@pytest.mark.slow
def test_synthetic_observations_are_the_truth_plus_errors_of_the_stated_size(tmp_path):
    config = small_twin(
        tmp_path,
        jobs=BATCHED,
        smoother=None,
        analysis=None,
        observations={"a": {"variable": "u", "error": 0.3, "synthetic": {}}},
    )
    twin = run_in_process(config, "cycles.end=25")
    errors = twin.observations["value"].to_numpy() - twin.truth["u"].values.ravel()
    assert errors.std() == pytest.approx(0.3, rel=0.1) and abs(errors.mean()) < 0.04


def test_the_truth_may_have_its_own_start_and_options_and_no_noise(tmp_path):
    config = small_twin(tmp_path, twin={"initial": "start.nc", "options": {"drift": 2}, "noise": False})
    (tmp_path / "model.py").write_text(
        "def step(state, start, end, drift=0):\n    return {'u': state['u'] + drift * (end - start)}\n"
    )
    assert run_in_process(config).truth["u"][:, 3, 3].values.tolist() == [2, 4, 6]


def test_the_spin_up_ends_at_the_start(tmp_path):
    config = small_twin(tmp_path, noise=None, ensemble={"size": 2, "first_guess": "start.nc", "spin_up": 2.5})
    (tmp_path / "model.py").write_text(
        "def step(state, start, end):\n    return {'u': state['u'] + end**2 - start**2}\n"
    )
    assert (run_in_process(config).initial["u"] == -(2.5**2)).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("returned", "message"),
    [
        ("{'u': state['u'] * float('nan')}", "for member 1 .* NaN or overflowed in 48 cells of 'u'"),
        ("{'u': state['u'][0]}", "the first axis is the member"),
        ("{'v': state['u']}", "returned 'v', which is not in `state`"),
        ("None", "returned NoneType"),
    ],
)
def test_a_model_that_breaks_its_contract_is_told_how(tmp_path, returned, message):
    config = small_twin(tmp_path)
    (tmp_path / "model.py").write_text(f"def step(state, start, end):\n    return {returned}\n")
    with pytest.raises(EnkfError, match=message):
        run_in_process(config)
    unfinished = open_run(tmp_path / "results")
    assert unfinished.initial is None and set(unfinished.observations["status"]) == {"pending"}


def scalar(folder, values, **more):
    times = [f"2001-02-{day:02}" for day in range(1, 31)]
    return write_config(
        folder,
        IDENTITY,
        cycles={"start": "2001-01-30", "end": "2001-02-30", "every": "1 day", "calendar": "360_day"},
        state=["v"],
        ensemble=write_members(folder, {"v": ((), np.linspace(-1, 1, 5))}),
        observations={
            "a": {
                "files": write_table(folder / "a.csv", time=times, value=values),
                "variable": "v",
                "error": 1,
            }
        },
        analysis={"inflation": "none", "outliers": "none"},
        jobs=BATCHED,
        **more,
    )


@pytest.mark.slow
def test_a_filter_that_loses_its_observations_is_reported(tmp_path):
    config = scalar(tmp_path, np.zeros(30))
    days = np.repeat(np.arange(1, 31), 3)
    write_table(tmp_path / "a.csv", time=[f"2001-02-{day:02}" for day in days], value=np.arange(90) / 3)
    assert findings(run_in_process(config, report=True)) == ["divergence"]


@pytest.mark.slow
def test_a_collapsed_reanalysis_is_reported_and_decay_prevents_it(tmp_path):
    config = scalar(tmp_path, np.zeros(30), smoother={"lag": "all"})
    assert findings(run_in_process(config, "analysis.inflation=1.5", report=True)) == ["reanalysis_collapsed"]
    assert findings(run_in_process(config, "analysis.inflation=1.5", "smoother.decay=0.7", report=True)) == []
