"""With a model that does nothing, a cycle adds only the noise. Tolerances are about five standard errors."""

import numpy as np
import pytest
import xarray as xr
from support import theory
from support.helpers import BATCHED, IDENTITY, enkf, write_config

from enkf_tasks import open_run

pytestmark = pytest.mark.slow


def noisy_run(folder, coordinates, members, noise, cycles, step=None, **more):
    xr.Dataset(
        {"v": (tuple(coordinates), np.zeros([len(each) for each in coordinates.values()]))}, coordinates
    ).to_netcdf(folder / "start.nc")
    ensemble = {"size": members, "first_guess": "start.nc"} | more.pop("ensemble", {})
    enkf(
        "run",
        write_config(
            folder,
            IDENTITY,
            model={"step": step},
            cycles=cycles,
            state=["v"],
            ensemble=ensemble,
            noise={"v": noise},
            jobs=BATCHED,
            **more,
        ),
    )
    run = open_run(folder / "results")
    return run, np.diff([run.initial["v"].values, *run.forecast["v"].values], axis=0)


@pytest.mark.parametrize(("step", "time"), [("1 month", "2 months"), ("1 day", "2 months"), ("1 day", None)])
def test_variance_per_cycle_and_correlation_in_time(tmp_path, step, time):
    cycles = {"start": "2021-01-01", "end": "2021-04-01", "every": "1 month"}
    run, added = noisy_run(tmp_path, {"x": np.arange(4000)}, 20, {"std": 0.3, "time": time}, cycles, step)
    np.testing.assert_allclose(added.std(axis=(1, 2)), 0.3, rtol=5 / np.sqrt(2 * 80000))
    q = np.array([run.initial["v_noise"].values, *run.forecast["v_noise"].values])
    np.testing.assert_allclose(q.std(axis=(1, 2)), 1, rtol=5 / np.sqrt(2 * 80000))
    months = np.ones(3) if step == "1 month" else np.array([31, 28, 31]) / (365.2425 / 12)
    memory = np.exp(-months / 2) if time else np.zeros(3)
    np.testing.assert_allclose((q[1:] * q[:-1]).mean(axis=(1, 2)), memory, atol=5 * np.sqrt(2 / 80000))


def test_correlation_in_space_on_a_channel(tmp_path):
    coordinates = {"y": 2.0 * np.arange(24), "x": np.arange(48.0)}
    more = {"grid": {"periodic": ["x"]}, "ensemble": {"perturb": {"v": {"std": 2, "length": 8}}}}
    run, added = noisy_run(
        tmp_path, coordinates, 500, {"std": 1, "length": 4}, {"start": 0, "end": 4, "every": 1}, 0.5, **more
    )
    assert (added[..., 4:] * added[..., :-4]).mean() == pytest.approx(np.exp(-1), abs=0.02)
    assert (added[..., 2:, :] * added[..., :-2, :]).mean() == pytest.approx(np.exp(-1), abs=0.02)
    assert (added[..., 0] * added[..., -2]).mean() == pytest.approx(np.exp(-0.25), abs=0.05)
    assert (added[..., 0, :] * added[..., -1, :]).mean() == pytest.approx(0, abs=0.04)
    start = run.initial["v"].values
    assert (start[..., 8:] * start[..., :-8]).mean() == pytest.approx(4 * np.exp(-1), abs=0.25)


def test_correlation_on_the_sphere_holds_in_kilometres_everywhere(tmp_path):
    lat, lon = np.arange(90, -91, -10.0), np.arange(-180, 180, 15.0)
    _, added = noisy_run(
        tmp_path,
        {"lat": lat, "lon": lon},
        500,
        {"std": 1, "length": "2000 km"},
        {"start": 0, "end": 8, "every": 1},
    )
    samples = added.reshape(4000, -1)
    lon, lat = (each.ravel() for each in np.meshgrid(lon, lat))
    expected = np.exp(-((theory.chord(lon[:, None], lat[:, None], lon, lat) / 2000) ** 2))
    # Every pair of cells, those at a pole and those across the date line among them.
    error = (samples.T @ samples / 4000 - expected) / np.sqrt((1 + expected**2) / 4000)
    assert np.abs(error).max() < 5.5
    assert np.sqrt(np.mean(error**2)) == pytest.approx(1, abs=0.1)
