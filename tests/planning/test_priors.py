"""Uniform priors, tables of members and zones, and fields that take their grid from their own files."""

import sys

import numpy as np
import pytest
import xarray as xr
from scipy import stats
from support import theory
from support.helpers import BATCHED, IDENTITY, run_in_process, write_config, write_table

from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.planning.experiment import plan_experiment

ZONES = np.array([[1, 1, 2, 2], [1, 7, 7, 2], [1, 7, 7, 2]])
Y, X = {"size": 3, "first": 250, "step": -100}, {"size": 4, "first": 50, "step": 100}
COORDINATES = {"y": [250.0, 150, 50], "x": [50.0, 150, 250, 350]}
TEXT = {"kind": "text", "arrays": [{"name": "k", "dimensions": ["y", "x"]}], "dimensions": {"y": Y, "x": X}}
CORNER = {"x": [50], "y": [250], "value": [3.0]}


def configure(folder, parameters, size=10, seen=None, state=False, **more):
    """One cycle of a model that changes nothing. `seen` are the columns of direct observations of k."""
    config = {"cycles": {"start": 0, "end": 1, "every": 1}, "ensemble": {"size": size}, "jobs": BATCHED}
    if state:
        xr.Dataset({"h": (("y", "x"), np.zeros((3, 4)))}, COORDINATES).to_netcdf(folder / "start.nc")
        config["state"] = ["h"]
        config["ensemble"] |= {"first_guess": "start.nc", "perturb": {"h": {"std": 1}}}
    if seen:
        table = write_table(folder / "seen.csv", time=1, **seen)
        config["observations"] = {"seen": {"files": table, "variable": "k", "error": 0.5}}
        config["analysis"] = {"inflation": "none", "outliers": "none"} | more.pop("analysis", {})
    code = None if "model" in more else IDENTITY
    return write_config(folder, code, parameters=parameters, **config | more)


def planned(config):
    return plan_experiment(load_config(config), cycling=True)


@pytest.mark.parametrize(
    ("name", "law"), [("uniform", stats.uniform(2, 6)), ("log_uniform", stats.loguniform(2, 8))]
)
def test_a_uniform_prior_has_its_distribution_and_is_analysed_as_normal_scores(tmp_path, name, law):
    prior = {"distribution": name, "bounds": [2, 8], "keep_spread": 0}
    run = run_in_process(configure(tmp_path, {"k": prior}, 400, {"value": [9.0]}))
    before, after = run.initial["k"].values, run.analysis["k"].values[0]
    assert stats.kstest(before, law.cdf).pvalue > 1e-3
    scores = stats.norm.ppf(law.cdf(before)) @ theory.sqrt_weights(before[None], np.array([9.0]), 0.5)
    np.testing.assert_allclose(after, law.ppf(stats.norm.cdf(scores)), rtol=1e-8)
    assert 7 < after.mean() < after.max() < 8


@pytest.mark.parametrize("name", ["uniform", "log_uniform"])
@pytest.mark.parametrize("value", [-1e6, 1e6])
def test_no_observation_takes_a_uniform_parameter_beyond_its_bounds(tmp_path, name, value):
    prior, smoother = {"distribution": name, "bounds": [1e-3, 8]}, {"method": "esmda", "iterations": 3}
    config = configure(tmp_path, {"k": prior}, seen={"value": [value]}, smoother=smoother)
    after = run_in_process(config, "analysis.inflation=null").reanalysis["k"].values
    assert ((after > 1e-3) & (after < 8)).all()
    np.testing.assert_allclose(after, np.clip(value, 1e-3, 8), rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("member,k,Sy\n2,2.5,0.2\n1,1.5,0.1\n3,4,0.3\n", ""),
        ("Posterior\n\nK;Sy\n1,5;0,1\n2,5;0,2\n4;0,3\n", ""),
        ("k,Sy\n1.5,0.1\n2.5,0.2\n4,0.3\n9,9\n", "has 4 rows, of which the members take the first 3"),
        ("member,k,Sy\n0,1.5,0.1\n2,2.5,0.2\n10,4,0.3\n", "are renumbered"),
    ],
)
def test_a_table_gives_each_member_its_row(tmp_path, text, note):
    (tmp_path / "t.csv").write_text(text)
    priors = {"k": {"table": "t.csv", "transform": "log"}, "s": {"table": {"file": "t.csv", "column": "Sy"}}}
    config = configure(tmp_path, priors, 3, jobs={"members": 2})
    experiment = planned(config)
    assert [note in each for each in experiment.notes] == [True] * bool(note)
    assert experiment.variables[0].least_spread == pytest.approx(0.1 * np.log([1.5, 2.5, 4]).std(ddof=1))
    initial = run_in_process(config).initial
    assert (initial["k"].values.tolist(), initial["s"].values.tolist()) == ([1.5, 2.5, 4], [0.1, 0.2, 0.3])
    (tmp_path / "t.csv").write_text(text.replace("4", "5"))
    with pytest.raises(EnkfError, match=r"parameters\.k\.table has changed"):
        run_in_process(config)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("k\n1\n2\n", "has 2 rows, and the ensemble has 3 members"),
        ("member,kk\n1,1\n2,2\n3,3\n", "has no column 'k'.*column: NAME"),
        ("member,k\n1,1\n2,\n3,3\n", "line 3: 'k' has no value"),
        ("member,k\n1,1\n2,2\n2,3\n", "line 4: member 2 has a row already"),
        ("member,k\n1,1\n2,2\n3,3\n,2\n", "line 5: 'member' holds no whole number"),
        ("k\n1\n1\n1\n", "is 1 for every member"),
        ("k\n1\n0\n2\n", "0 is not strictly inside"),
        ("k (cm)\n1\n3\n2\n", "is in 'cm', and the parameter in 'm'"),
    ],
)
def test_a_faulty_table_is_refused(tmp_path, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(EnkfError, match=message):
        planned(configure(tmp_path, {"k": {"table": "t.csv", "transform": "log", "units": "m"}}, 3))


def test_each_zone_has_one_independent_value_with_its_own_mean_and_std(tmp_path):
    np.savetxt(tmp_path / "z.txt", np.where(ZONES == 2, -9, ZONES), "%d")
    zones = {"file": "z.txt", "mean": {7: 50}, "std": {1: 1, 7: 20}}
    priors = {
        "k": {"zones": zones, "mean": 5, "transform": "log", "format": TEXT | {"missing": -9}},
        "u": {"zones": "z.npy", "distribution": "uniform", "bounds": [0, 1], "like": "k"},
    }
    np.save(tmp_path / "z.npy", ZONES)
    initial = run_in_process(configure(tmp_path, priors, 1000)).initial
    k, u = initial["k"].values, initial["u"].values
    assert np.isnan(k[:, ZONES == 2]).all() and np.isnan(u[:, ZONES == 2]).all()
    for zone, mean, std in ((1, 5, 1), (7, 50, 20)):
        assert not np.ptp(k[:, zone == ZONES], axis=1).any() and not np.ptp(u[:, zone == ZONES], axis=1).any()
        s = np.sqrt(np.log1p((std / mean) ** 2))
        law = stats.lognorm(s, scale=mean * np.exp(-(s**2) / 2))
        assert stats.kstest(k[:, zone == ZONES][:, 0], law.cdf).pvalue > 1e-3
        assert stats.kstest(u[:, zone == ZONES][:, 0], "uniform").pvalue > 1e-3
    assert abs(np.corrcoef(k[:, 0, 0], k[:, 1, 1])[0, 1]) < 4 / np.sqrt(1000)


@pytest.mark.parametrize("smoother", [{"lag": "all"}, {"method": "esmda", "iterations": 1}])
def test_zones_take_the_global_weights_in_a_local_analysis(tmp_path, smoother):
    xr.Dataset({"zones": (("x", "y"), ZONES.T)}, COORDINATES).to_netcdf(tmp_path / "z.nc")
    priors, local = {"k": {"zones": "z.nc", "mean": 2, "std": 1}}, {"localisation": {"radius": 120}}
    local |= {"inflation": None} if "method" in smoother else {}
    run = run_in_process(configure(tmp_path, priors, 10, CORNER, True, analysis=local, smoother=smoother))
    before, after = run.initial, run.reanalysis.isel(time=0)
    X5 = theory.sqrt_weights(before["k"].values[None, :, 0, 0], np.array([3.0]), 0.5)
    np.testing.assert_allclose(after["k"].values.T, before["k"].values.T @ X5, rtol=0, atol=1e-12)
    assert (after["h"] != before["h"])[:, 0, 0].all() and (after["h"] == before["h"])[:, 2, 3].all()


def own_files(folder):
    mean = np.where(ZONES == 7, np.nan, 2.0 + ZONES)
    xr.Dataset({"k": (("y", "x"), mean)}, COORDINATES).to_netcdf(folder / "k.nc")
    np.save(folder / "k.npy", mean)
    np.save(folder / "z.npy", ZONES)
    np.save(folder / "half.npy", ZONES / 2)
    np.savetxt(folder / "k.txt", np.nan_to_num(mean, nan=-9))
    return mean


@pytest.mark.parametrize(
    "keys",
    [
        {"mean": "k.nc"},
        {"mean": "k.txt", "format": TEXT | {"missing": -9}},
        {"mean": "k.npy", "format": TEXT | {"kind": "npy"}},
        {"mean": "k.npy", "format": TEXT},
    ],
)
def test_a_field_takes_its_grid_and_mask_from_its_mean(tmp_path, keys):
    mean, local = own_files(tmp_path), {"localisation": {"radius": 120}}
    config = configure(tmp_path, {"k": {"std": 0.1, "length": 200} | keys}, 400, CORNER, analysis=local)
    run = run_in_process(config)
    k = run.initial["k"]
    assert {name: k[name].values.tolist() for name in k.dims[1:]} == COORDINATES
    np.testing.assert_allclose(k.values.mean(axis=0), mean, atol=5 * 0.1 / 20)
    assert np.corrcoef(k[:, 0, 0], k[:, 0, 2])[0, 1] == pytest.approx(np.exp(-1), abs=4 / 20)
    changed = (run.analysis["k"][0] != k).any("member").values
    assert changed[0].tolist() == [True, True, False, False]


def test_a_bare_npy_file_counts_in_cells_and_says_so(tmp_path):
    own_files(tmp_path)
    experiment = planned(configure(tmp_path, {"k": {"mean": "k.npy", "std": 1, "length": 2}}))
    assert experiment.variables[0].grid.shape == (3, 4)
    assert "'k' is taken to have (y, x)" in experiment.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize("own_file", [False, True])
def test_a_program_is_calibrated_through_a_text_array_with_no_state(tmp_path, own_file):
    own_files(tmp_path)
    program = "import sys; print('station,value\\nw,' + open(sys.argv[1]).read().split()[4])"
    (tmp_path / "model.py").write_text(program)
    write_table(tmp_path / "w.csv", station=["w"], time=1, x=50, y=150, value=3.0)
    prior = {"mean": 2, "std": 1, "length": 200, "format": TEXT | {"missing": -9}}
    config = configure(
        tmp_path,
        {"k": prior | ({"file": "k.txt"} if own_file else {})},
        5,
        model={"command": f"{sys.executable} -S {{here}}/model.py {{k}} > h.csv", "outputs": {"h": "h.csv"}},
        observations={"w": {"files": "w.csv", "output": "h", "error": 0.5}},
        grid={"coordinates": {"x": {"units": "m"}, "y": {"units": "m"}}},
        analysis={"localisation": {"radius": "0.12 km"}, "outliers": "none"},
        smoother={"method": "esmda", "iterations": 2},
    )
    run = run_in_process(config)
    before, after = run.initial["k"].values, run.reanalysis["k"].values[0]
    mean, P = theory.kalman_update(
        before[:, 1, :1].mean(0), np.cov(before[:, 1, 0])[None, None], np.eye(1), np.eye(1) / 4, np.array([3])
    )
    assert (after[:, 1, 0].mean(), after[:, 1, 0].var(ddof=1)) == pytest.approx((mean[0], P[0, 0]))
    assert (after == before)[:, 0, 3].all()
    assert (np.isnan(after[0]) == (own_file & (ZONES == 7))).all()


NORMAL, ZONED = {"mean": 2, "std": 1}, {"zones": "z.npy", "mean": 2, "std": 1}


@pytest.mark.parametrize(
    ("prior", "more", "message"),
    [
        ({"mean": 1}, {}, "`std` is missing"),
        ({"distribution": "uniform", "bounds": [0, None]}, {}, "needs both `bounds`"),
        ({"distribution": "log_uniform", "bounds": [0, 1]}, {}, "lower bound above 0"),
        ({"distribution": "uniform", "bounds": [0, 1], "std": 1}, {}, "`std` would have no effect"),
        ({"table": "t.csv", "length": 3}, {}, "`length` would have no effect"),
        ({"table": "t.csv"}, {"twin": True}, r"twin\.parameters\.k is missing"),
        (ZONED | {"length": 3}, {}, "`length` would have no effect"),
        (ZONED | {"zones": "half.npy"}, {}, "holds 0.5"),
        (ZONED | {"zones": {"file": "z.npy", "mean": {3: 1}}}, {}, "in zone 3.*1, 2, 7"),
        ({"zones": {"file": "z.npy", "mean": {1: 1}}, "std": 1}, {}, "lacks zone 2"),
        (ZONED | {"zones": {"file": "z.npy", "std": {1: 1, 2: 1, 7: 1}}}, {}, "has every zone"),
        (ZONED, {"analysis": {"localisation": {"radius": 2}}}, "no field without zones"),
        (NORMAL | {"length": 3}, {}, "nothing gives 'k' a grid"),
        (NORMAL | {"like": "k"}, {}, "no parameter with a grid of its own"),
        ({"mean": "k.txt", "std": 1, "format": "text"}, {}, r"format\.dimensions is missing"),
        (NORMAL | {"format": TEXT | {"dimensions": {"y": 3}}}, {}, "dimensions lacks 'x'"),
        (NORMAL | {"format": TEXT}, {"grid": {"periodic": ["z"]}}, "no parameter has an axis 'z'"),
        (NORMAL | {"format": TEXT}, {"grid": {"ghost_cells": {"x": 1}}}, "no effect without a `state`"),
        (NORMAL | {"format": TEXT}, {"grid": {"coordinates": {"z": {"units": "m"}}}}, "such a coordinate"),
    ],
)
def test_mistakes_are_named(tmp_path, prior, more, message):
    own_files(tmp_path)
    write_table(tmp_path / "t.csv", k=np.arange(10))
    with pytest.raises(EnkfError, match=message):
        planned(configure(tmp_path, {"k": prior}, **more))


def test_two_grids_cannot_share_the_name_of_a_dimension(tmp_path):
    own_files(tmp_path)
    with pytest.raises(EnkfError, match=r"'y' has other cells than that of 'k'\. Add `like: k`"):
        planned(configure(tmp_path, {"k": {"mean": "k.nc", "std": 1}, "s": {"mean": "k.npy", "std": 1}}))


@pytest.mark.slow
@pytest.mark.parametrize(
    "analysis",
    [
        {"localisation": {"radius": 120, "method": "covariance"}, "scheme": "stochastic"},
        {"localisation": {"radius": 120}, "scheme": "eakf"},
        {"localise_by_correlation": 0.3},
    ],
)
def test_zones_stay_whole_under_the_other_localisations(tmp_path, analysis):
    own_files(tmp_path)
    run = run_in_process(configure(tmp_path, {"k": ZONED}, 10, CORNER, True, analysis=analysis))
    after = run.analysis["k"].values[0]
    assert (after != run.initial["k"].values)[:, ZONES == 1].all()
    assert max(np.ptp(after[:, np.equal(ZONES, zone)], axis=1).max() for zone in (1, 2, 7)) < 1e-12


@pytest.mark.slow
def test_the_posterior_of_a_calibration_is_a_table_of_members(tmp_path):
    priors = {"k": {"distribution": "log_uniform", "bounds": [1, 9]}, "s": NORMAL}
    more = {"analysis": {"inflation": None}, "smoother": {"method": "esmda", "iterations": 1}}
    first = run_in_process(configure(tmp_path, priors, 5, {"value": [3.0]}, **more), report=True)
    priors = {name: {"table": "results/posterior.csv"} for name in priors}
    again = run_in_process(configure(tmp_path, priors, 5, output="again"))
    for name in priors:
        np.testing.assert_allclose(again.initial[name], first.posterior[name], rtol=1e-14)
