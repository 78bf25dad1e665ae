"""Inputs that cover the state's cells in another order, or under other names."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.helpers import analyse, run_in_process, write_config, write_members, write_table

from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.planning.experiment import plan_experiment

CELLS = xr.DataArray(np.arange(12.0).reshape(3, 4), {"lat": [-10.0, 0, 10], "lon": [-135.0, -45, 45, 135]})


def given(folder, **config):
    """What the model is given as `f`."""
    CELLS.to_dataset(name="u").to_netcdf(folder / "start.nc")
    model = "def step(state, start, end):\n    return {'u': state['f']}\n"
    plain = {
        "cycles": {"start": 0, "end": 1, "every": 1},
        "state": ["u"],
        "ensemble": {"size": 2, "first_guess": "start.nc"},
    }
    return run_in_process(write_config(folder, model, **plain | config)).forecast["u"][0, 0]


def test_forcing_from_0_to_360_and_north_to_south_arrives_as_the_state_lies(tmp_path):
    turned = CELLS.assign_coords(lon=CELLS["lon"] % 360).sortby("lon")[::-1].T
    turned.expand_dims(time=[0, 1]).to_dataset(name="f").to_netcdf(tmp_path / "f.nc")
    np.testing.assert_array_equal(given(tmp_path, forcing={"f": "f.nc"}), CELLS)


def test_an_ensemble_of_forcing_is_not_taken_for_a_field(tmp_path):
    CELLS.expand_dims(time=[0, 1], member=2).to_dataset(name="f").to_netcdf(tmp_path / "f.nc")
    np.testing.assert_array_equal(given(tmp_path, forcing={"f": "f.nc"}), CELLS)


def test_a_parameter_field_may_run_north_to_south(tmp_path):
    CELLS[::-1].to_dataset(name="f").to_netcdf(tmp_path / "f.nc")
    np.testing.assert_allclose(
        given(tmp_path, parameters={"f": {"mean": "f.nc", "std": 1e-9}}), CELLS, atol=1e-7
    )


@pytest.mark.parametrize("units", [{}, {"units": "m"}])
def test_lon_and_lat_stand_for_x_and_y_unless_those_are_lengths(tmp_path, units):
    coordinates = {"y": ("y", CELLS["lat"].values, units), "x": ("x", CELLS["lon"].values, units)}
    ensemble = write_members(tmp_path, {"u": (("y", "x"), np.stack([CELLS - 1, CELLS + 1]))}, coordinates)
    source = {
        "files": write_table(tmp_path / "o.csv", lon=[45], lat=[5], value=8),
        "variable": "u",
        "error": 1,
    }
    config = write_config(tmp_path, state=["u"], ensemble=ensemble, observations={"a": source})
    if units:
        with pytest.raises(EnkfError, match="has no column 'x'"):
            analyse(config)
    else:
        assert analyse(config).observations["forecast"].tolist() == [8]


def test_a_program_gets_the_noise_of_such_forcing_in_the_cells_that_it_belongs_to(tmp_path):
    turned = CELLS.assign_coords(lon=CELLS["lon"] % 360).sortby("lon")[::-1].roll(lon=1, roll_coords=True)
    turned.expand_dims(time=[0, 1]).to_dataset(name="f").to_netcdf(tmp_path / "f.nc")
    CELLS.to_dataset(name="u").to_netcdf(tmp_path / "start.nc")
    config = write_config(
        tmp_path,
        cycles={"start": 0, "end": 1, "every": 1},
        model={"command": "cp {input} {output}; cp {f} {here}/got{member}.nc"},
        state=["u"],
        ensemble={"size": 2, "first_guess": "start.nc"},
        forcing={"f": {"file": "f.nc", "noise": {"std": 1}}},
    )
    q = run_in_process(config).forecast["f_noise"][0, 1]
    got = xr.load_dataset(tmp_path / "got2.nc")["f"][0].sel(lat=CELLS["lat"], lon=CELLS["lon"].values % 360)
    np.testing.assert_allclose(got, CELLS + q, rtol=0, atol=1e-12)


@pytest.mark.parametrize("analysis", [{}, {"localisation": {"radius": 50}}])
def test_stations_are_found_by_their_numbers_in_any_order(tmp_path, analysis):
    members = np.array([[0.0, 10, 20], [2, 12, 22]])
    ensemble = write_members(tmp_path, {"u": ("station", members)}, {"station": [307, 101, 205]})
    source = {"files": write_table(tmp_path / "o.csv", station=[101], value=14), "variable": "u", "error": 1}
    run = analyse(
        write_config(tmp_path, state=["u"], ensemble=ensemble, observations={"a": source}, analysis=analysis)
    )
    # The gain is 2 / (2 + 1), and the innovation 3.
    np.testing.assert_allclose(run.analysis["u"][0].mean("member"), [1, 13, 21] if analysis else [3, 13, 23])


def test_a_parameter_field_may_have_its_longitudes_from_another_origin(tmp_path):
    CELLS.assign_coords(lon=CELLS["lon"] % 360).sortby("lon").T.to_dataset(name="f").to_netcdf(
        tmp_path / "f.nc"
    )
    parameters = {"f": {"mean": "f.nc", "std": 1e-9}}
    np.testing.assert_allclose(given(tmp_path, parameters=parameters), CELLS, atol=1e-7)
    CELLS.assign_coords(lon=CELLS["lon"] + 5).to_dataset(name="f").to_netcdf(tmp_path / "f.nc")
    with pytest.raises(EnkfError, match=r"parameters.f.mean: .* other values of the coordinate 'lon'"):
        given(tmp_path, parameters=parameters)


@pytest.mark.parametrize("name", ["o.csv", "o.nc"])
@pytest.mark.parametrize(
    ("depth", "keys", "noted"),
    [([0, 300.0], {}, True), ([0, 0.0], {}, False), ([0, 300.0], {"select": {"depth": {"max": 5}}}, False)],
)
def test_depths_that_a_surface_field_cannot_use_are_noted(tmp_path, name, depth, keys, noted):
    ensemble = write_members(tmp_path, {"u": ("x", np.array([[0.0, 0], [2, 2]]))}, {"x": [0, 1]})
    table = pd.DataFrame({"x": [0, 1], "depth": depth, "value": [1.0, 2]})
    table.to_csv(tmp_path / "o.csv", index=False)
    table.to_xarray().to_netcdf(tmp_path / "o.nc")
    source = {"files": name, "variable": "u", "error": 1} | keys
    config = write_config(tmp_path, state=["u"], ensemble=ensemble, observations={"a": source})
    notes = plan_experiment(load_config(config), cycling=False).notes
    assert any(f"'depth', which reaches 300 in {name}" in note for note in notes) == noted == bool(notes)
