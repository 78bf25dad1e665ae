"""The keys of a random field act alike on perturbations, noise, parameters and forcing."""

import numpy as np
import pytest
import xarray as xr
from support import theory
from support.helpers import BATCHED, assert_same_bits, run_in_process, write_config

from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.planning.experiment import plan_experiment

N = 600
YX, COORDINATES = ("y", "x"), {"y": [0.0, 10], "x": [0.0, 10, 20]}
START, STD = np.array([[10.0, -20, 30], [1, 50, 60]]), np.array([[1.0, 2, 3], [0, 5, 0.1]])
PAST = np.random.default_rng(1).normal(size=(4, 2, 3)).cumsum(axis=2) * STD + 7
USES = ["perturb", "noise", "parameter", "forcing"]
COPYING = "def step(state, start, end):\n    return {'u': state.get('f', state['u']), 'v': state['v']}\n"


def configure(folder, use, keys, size=N, coordinates=COORDINATES, **more):
    """One cycle, after which u, or else the parameter k, is START plus one random field."""
    dimensions = tuple(coordinates)
    xr.Dataset(dict.fromkeys("uvk", (dimensions, START, {"units": "m"})), coordinates).to_netcdf(
        folder / "s.nc"
    )
    forcing = xr.Dataset({"f": (("time", *dimensions), [START] * 3)}, coordinates | {"time": [0.0, 1, 2]})
    forcing.to_netcdf(folder / "f.nc")
    # These two files have their axes swapped, and one of them reversed.
    std = xr.Dataset(dict.fromkeys("ukf", (YX, STD)), COORDINATES)
    past = xr.Dataset(dict.fromkeys("ukf", (("time", *YX), PAST)), COORDINATES)
    past["v"] = (-200 * past["u"]).assign_attrs(units="cm")
    for name, data in (
        ("std.nc", std),
        ("past1.nc", past.isel(time=0)),
        ("past2.nc", past.isel(time=[1, 2, 3])),
    ):
        data.transpose("x", ..., "y").isel(x=slice(None, None, -1)).to_netcdf(folder / name)
    config = {
        "cycles": {"start": 0, "end": 1, "every": 1},
        "state": ["u", "v"],
        "ensemble": {"size": size, "first_guess": "s.nc"},
        "analysis": {"scheme": "none"},
        "jobs": BATCHED,
    }
    config |= {
        "perturb": {"ensemble": config["ensemble"] | {"perturb": {"u": keys}}},
        "noise": {"noise": {"u": keys}},
        "parameter": {"parameters": {"k": {"mean": "s.nc"} | keys}},
        "forcing": {"forcing": {"f": {"file": "f.nc", "noise": keys}}},
    }[use]
    return write_config(folder, COPYING, **config | more)


def drawn(folder, use, keys):
    run = run_in_process(configure(folder, use, keys))
    return (run.forecast["k" if use == "parameter" else "u"].values[0] - START).reshape(N, -1)


def assert_covariance(fields, expected):
    """A sample covariance of normal values has the variance (P_ii P_jj + P_ij^2) / N."""
    error = np.sqrt((np.outer(np.diag(expected), np.diag(expected)) + expected**2) / N)
    assert (np.abs(fields.T @ fields / N - expected) <= 5 * error + 1e-20).all()


@pytest.mark.slow
@pytest.mark.parametrize("use", USES)
def test_a_field_of_std_and_a_sum_of_scales(tmp_path, use):
    scales = [{"share": 80, "length": [200, 10], "shape": "exponential"}, {"share": 20}]
    y, x = (each.ravel() for each in np.meshgrid(*COORDINATES.values(), indexing="ij"))
    distance = np.hypot((x[:, None] - x) / 200, (y[:, None] - y) / 10)
    expected = (0.8 * theory.correlation("exponential", distance) + 0.2 * np.eye(6)) * np.outer(STD, STD)
    assert_covariance(drawn(tmp_path, use, {"std": "std.nc", "scales": scales}), expected)


@pytest.mark.parametrize("use", USES)
def test_a_std_that_is_a_fraction_of_the_value(tmp_path, use):
    fields = drawn(tmp_path, use, {"std": {"relative": 0.1, "min": 0.5}})
    assert_covariance(fields, np.diag([1, 2, 3, 0.5, 5, 6]) ** 2)


@pytest.mark.parametrize("use", USES)
def test_an_archive_gives_its_covariance(tmp_path, use):
    fields = drawn(tmp_path, use, {"archive": {"files": "past*.nc", "factor": 0.5}})
    assert_covariance(fields, 0.25 * np.cov(PAST.reshape(4, -1).T))
    assert np.linalg.matrix_rank(fields, tol=1e-9) == 3


def test_variables_with_one_archive_keep_its_balance_whatever_the_jobs(tmp_path):
    keys = {"archive": "past*.nc", "time": 2}
    config = configure(tmp_path, "noise", keys, 4, noise={"u": keys, "v": keys})
    run = run_in_process(config)
    u, v = (run.forecast[name].values[0] - START for name in "uv")
    np.testing.assert_allclose(v, -2 * u, atol=1e-12)
    assert u[:, 0].all()
    assert_same_bits(run, run_in_process(config, "output=apart", "jobs.members=1"))
    xr.load_dataset(tmp_path / "past2.nc").isel(time=[0, 1]).to_netcdf(tmp_path / "past2.nc")
    with pytest.raises(EnkfError, match=r"noise\.u\.archive\.files has changed"):
        run_in_process(config)


def test_with_a_std_an_archive_gives_only_its_correlations(tmp_path):
    varies = STD.ravel() > 0
    fields = drawn(tmp_path, "perturb", {"archive": "past*.nc", "std": 3})
    assert_covariance(fields[:, varies], 9 * np.corrcoef(PAST.reshape(4, -1).T[varies]))


def test_a_lognormal_parameter_has_the_std_of_each_cell(tmp_path):
    keys = {"mean": 20, "std": "std.nc", "transform": "log"}
    logarithms = np.log(drawn(tmp_path, "parameter", keys) + START.ravel())
    variance = np.log1p((STD.ravel() / 20) ** 2)
    assert_covariance(logarithms - np.log(20) + variance / 2, np.diag(variance))


@pytest.mark.parametrize(
    ("use", "keys", "message"),
    [
        ("noise", {"length": 3}, "`std` is missing"),
        ("noise", {"std": 1, "shape": "matern"}, "`shape` would have no effect"),
        ("noise", {"std": 1, "length": [1, 2, 3]}, "one length, or two"),
        ("noise", {"std": 1, "length": [1, -2]}, "must be positive"),
        ("noise", {"std": 1, "length": 1, "scales": [{"share": 1}] * 2}, "`length` would have no effect"),
        ("noise", {"std": {"relative": 10}}, "For 10%, write 0.1"),
        ("noise", {"std": "s.nc"}, "negative in some active cells"),
        ("noise", {"std": "absent.nc"}, r"^noise\.u\.std: no file matches"),
        ("noise", {"std": "model.py"}, r"neither NetCDF nor \.npy\. Convert"),
        ("noise", {"archive": "past*.nc", "length": 1}, "`length` would have no effect"),
        ("noise", {"archive": {"files": "past*.nc", "factor": 2}, "std": 1}, "`factor` would have no effect"),
        ("noise", {"archive": "past1.nc"}, "does not vary among the archive's 1 records"),
        ("noise", {"archive": "f.nc"}, "has no variable 'u'"),
        ("noise", {"archive": {"files": "f.nc", "variable": "x"}}, "at most one more for the records"),
        ("forcing", {"kind": "lognormal", "std": {"relative": 0.1}}, "needs the `std` of its factor"),
        (
            "parameter",
            {"mean": 0.5, "std": "std.nc", "transform": "logit"},
            "cannot differ from cell to cell",
        ),
        ("parameter", {"mean": 0, "std": {"relative": 0.1}}, "Add a `min`"),
    ],
)
def test_mistakes_are_named(tmp_path, use, keys, message):
    with pytest.raises(EnkfError, match=message):
        plan_experiment(load_config(configure(tmp_path, use, keys, 2)), cycling=True)


@pytest.mark.parametrize(
    ("coordinates", "length", "message"),
    [
        ({"row": [0.0, 1], "col": [0.0, 1, 2]}, [1, 2], "need the directions x and y"),
        (
            {"lat": [0.0, 80], "lon": [0.0, 120, 240]},
            ["1 km", "2 km"],
            "only within 30 degrees of the equator",
        ),
    ],
)
def test_two_lengths_that_the_grid_cannot_have_are_refused(tmp_path, coordinates, length, message):
    config = configure(tmp_path, "noise", {"std": 1, "length": length}, 2, coordinates)
    with pytest.raises(EnkfError, match=message):
        plan_experiment(load_config(config), cycling=True)
