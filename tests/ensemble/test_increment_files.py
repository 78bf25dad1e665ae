"""The files of increments that `enkf analyse` writes."""

import numpy as np
import pytest
import xarray as xr
from support import model_files, theory
from support.helpers import analyse, write_config, write_members, write_table

from enkf_tasks import EnkfError

U = np.random.default_rng(0).normal(size=(4, 5))
U[:, 3] = np.nan
X = {"x": np.arange(5)}


def configure(folder, ensemble):
    table = write_table(folder / "a.csv", x=[1], value=1.0)
    return write_config(
        folder,
        state=["u"],
        ensemble=ensemble,
        observations={"a": {"files": table, "variable": "u", "error": 0.5}},
        analysis={"inflation": 1.1},
        product={"increments": True},
    )


def expected():
    """The increments, inflation included, with 0 in the masked cell."""
    analysis = theory.inflated(U.T @ theory.sqrt_weights(U.T[[1]], np.ones(1), 0.5), 1.1).T
    return np.nan_to_num(analysis - U)


def test_each_member_has_a_file_until_they_are_no_longer_asked_for(tmp_path):
    attributes = {"units": "K", "standard_name": "sea_water_temperature"}
    analyse(config := configure(tmp_path, write_members(tmp_path, {"u": (("x",), U, attributes)}, X)))
    found = [xr.load_dataset(tmp_path / f"results/increments/mem{m}.nc")["u"] for m in range(1, 5)]
    np.testing.assert_allclose(found, expected(), rtol=0, atol=1e-12)
    assert found[0].attrs == {"long_name": "analysis increment of u", "units": "K"}
    analyse(config, "product=null")
    assert not list(tmp_path.glob("results/increments/*"))


def test_one_file_of_all_members_gives_one_file_of_increments(tmp_path):
    xr.Dataset({"u": (("member", "x"), U)}, X).to_netcdf(tmp_path / "all.nc")
    analyse(configure(tmp_path, {"members": "all.nc"}))
    found = xr.load_dataset(tmp_path / "results/increments/all.nc")["u"]
    assert found.dims == ("member", "x")
    np.testing.assert_allclose(found, expected(), rtol=0, atol=1e-12)


def test_members_in_text_files_get_netcdf_increments(tmp_path):
    model_files.text_members(tmp_path)
    analyse(model_files.configure(tmp_path, model_files.TEXT, product={"increments": True}))
    found = xr.load_dataset(tmp_path / "results/increments/m2.txt.nc")["h"]
    np.testing.assert_allclose(
        found, (model_files.analysed(model_files.H) - model_files.H)[2], rtol=0, atol=1e-12
    )


def test_no_file_of_the_users_is_overwritten(tmp_path):
    config = configure(tmp_path, write_members(tmp_path, {"u": (("x",), U)}, X))
    (own := tmp_path / "results/increments/mem2.nc").parent.mkdir(parents=True)
    own.write_text("mine")
    with pytest.raises(EnkfError, match=r"mem2\.nc would be lost"):
        analyse(config)
    assert own.read_text() == "mine"


def test_steps_are_refused_with_the_way_to_files(tmp_path):
    config = configure(tmp_path, write_members(tmp_path, {"u": (("x",), U)}, X))
    with pytest.raises(EnkfError, match=r"runs none\. For files of increments"):
        analyse(config, "analysis.incremental.steps=2")
