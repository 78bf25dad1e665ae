"""Member files as models write them. The analysis is that of plain files, and changes nothing else."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from support import theory
from support.helpers import analyse, write_config, write_members, write_table

from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.planning.experiment import plan_experiment

N = 11
Y, X = np.arange(4.0), np.arange(6.0)
T = 10 + np.random.default_rng(0).normal(size=(N, 4, 6))
S = 30 + np.random.default_rng(1).normal(size=(N, 4, 6))
LAND = np.zeros((4, 6), bool)
LAND[0, 2:4] = True
X5 = theory.sqrt_weights(T[:, [1, 3], [0, 4]].T, np.array([11, 9.5]), 0.5, np.ones(2))


def expected(members):
    return np.where(LAND, members, np.einsum("nyx,nm->myx", members, X5))


def run(folder, state, members="ens/*", **more):
    table = write_table(folder / "obs.csv", y=[1, 3, 0], x=[0, 4, 2], value=[11, 9.5, 5])
    observations = {"a": {"files": table, "variable": "t", "error": 0.5}}
    config = {
        "ensemble": {"members": members},
        "observations": observations,
        "analysis": {"inflation": "none"},
    }
    result = analyse(write_config(folder, state=state, **config | more))
    assert list(result.observations["status"]) == ["assimilated", "assimilated", "on_land"]
    return result


def save(folder, name, group=None, mode="w", **variables):
    for member in range(N):
        path = folder / "ens" / name.format(member + 1)
        path.parent.mkdir(exist_ok=True, parents=True)
        data = {key: (("y", "x"), v[member] if v.ndim == 3 else v) for key, v in variables.items()}
        xr.Dataset(data, None if group else {"y": Y, "x": X}).to_netcdf(path, mode, group=group)


def analysed(folder, name, variable):
    found = []
    for member in range(N):
        with h5py.File(folder / "results/analysis" / name.format(member + 1)) as file:
            found.append(file[variable][...])
    return np.array(found)


def assert_close(found, wanted):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-12)


def masked(values, filling=np.nan):
    return np.where(LAND, filling, values)


def test_variables_are_found_in_groups_with_coordinates_above_them(tmp_path):
    save(tmp_path, "m{}.nc")
    save(tmp_path, "m{}.nc", "ocean", "a", t=masked(T), s=masked(S))
    save(tmp_path, "m{}.nc", "ice", "a", s=S)
    with pytest.raises(EnkfError, match="'s' in several groups: ocean/s, ice/s"):
        run(tmp_path, ["t", "s"])
    run(tmp_path, {"t": {}, "salt": {"name": "ocean/s"}})
    assert_close(analysed(tmp_path, "m{}.nc", "ocean/t"), expected(masked(T)))
    assert_close(analysed(tmp_path, "m{}.nc", "ocean/s"), expected(masked(S)))
    assert (analysed(tmp_path, "m{}.nc", "ice/s") == S).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("first", "second", "members"),
    [
        ("mem{}_t.nc", "mem{}_s.nc", "ens/*.nc"),
        ("t_{}.nc", "s_{:03d}.nc", ["ens/s_*", "ens/t_*"]),
        ("{}/t.nc", "{}/s.nc", "ens/*/*.nc"),
        ("t/{}.nc", "s/{}.nc", "ens/*/*.nc"),
    ],
)
def test_a_member_may_have_a_file_per_variable(tmp_path, first, second, members):
    save(tmp_path, first, t=masked(T))
    save(tmp_path, second, s=masked(S))
    result = run(tmp_path, ["t", "s"], members)
    assert_close(analysed(tmp_path, first, "t"), expected(masked(T)))
    assert_close(analysed(tmp_path, second, "s"), expected(masked(S)))
    assert_close(result.analysis["t"][0], expected(masked(T)))


def test_files_that_do_not_pair_off_are_refused(tmp_path):
    save(tmp_path, "t{}.nc", t=T)
    save(tmp_path, "s{}.nc", s=S)
    for lost in ("t3.nc", "s7.nc"):
        (tmp_path / "ens" / lost).unlink()
        with pytest.raises(EnkfError, match="do not pair off"):
            run(tmp_path, ["t", "s"])


@pytest.mark.slow
@pytest.mark.parametrize("where", ["member", "grid file"])
@pytest.mark.parametrize("mask", ["wet", "not land"])
def test_a_mask_variable_keeps_land_as_it_was(tmp_path, where, mask):
    masks = {"wet": (~LAND).astype("i1"), "land": LAND * 1.0}
    save(tmp_path, "m{}.nc", t=T, **masks if where == "member" else {})
    xr.Dataset({k: (("time", "x", "y"), v.T[None]) for k, v in masks.items()}).to_netcdf(tmp_path / "grid.nc")
    run(tmp_path, {"t": {"mask": mask}}, grid={"file": "grid.nc"} if where == "grid file" else {})
    found = analysed(tmp_path, "m{}.nc", "t")
    assert_close(found, expected(T))
    assert (found[:, LAND] == T[:, LAND]).all()


def test_a_value_may_mark_land_unless_active_cells_have_it_too(tmp_path):
    values = masked(T, 0)
    values[4, 2, 2] = 0
    save(tmp_path, "m{}.nc", t=values)
    run(tmp_path, {"t": {"land": 0, "bounds": [-50, None]}})
    assert_close(analysed(tmp_path, "m{}.nc", "t"), expected(values))
    save(tmp_path, "m{}.nc", t=np.roll(values, -4, axis=0))
    with pytest.raises(EnkfError, match="is not only in masked cells"):
        run(tmp_path, {"t": {"land": 0}})


def plain_hdf5(folder, wrap):
    """(x, y, level) with ghost cells; the present level differs by member, and is counted from 1."""
    (folder / "ens").mkdir()
    padded = np.pad(
        masked(T, 0), ((0, 0), (0, 0), (2, 1)), **{"mode": "wrap"} if wrap else {"constant_values": 7}
    )
    stored = np.random.default_rng(2).normal(size=(N, 9, 6, 3))
    for member in range(N):
        stored[member, :, 1:-1, member % 3] = padded[member].T
        with h5py.File(folder / f"ens/m{member + 1}.h5", "w") as file:
            file.create_dataset("core/temp", data=stored[member], compression="gzip")
            file["core/now"] = member % 3 + 1
    xr.Dataset(coords={"y": Y, "x": X}).to_netcdf(folder / "grid.nc")
    state = {"t": {"name": "temp", "dimensions": ["x", "y", "level"], "land": 0}}
    grid = {"file": "grid.nc", "ghost_cells": {"x": [2, 1], "y": 1}, "select": {"level": "now - 1"}}
    return stored, state, grid


def test_plain_hdf5_changes_only_at_the_present_level_inside_the_ghost_cells(tmp_path):
    stored, state, grid = plain_hdf5(tmp_path, wrap=False)
    result = run(tmp_path, state, grid=grid | {"periodic": "x"})
    assert_close(result.analysis["t"][0].transpose("member", "y", "x"), expected(masked(T)))
    found = analysed(tmp_path, "m{}.h5", "core/temp")
    for member in range(N):
        present = (member, slice(2, -1), slice(1, -1), member % 3)
        assert_close(found[present].T, expected(masked(T, 0))[member])
        found[present] = stored[present]
    assert (found == stored).all()


def test_ghost_cells_that_repeat_the_far_edge_go_on_doing_so(tmp_path):
    stored, state, grid = plain_hdf5(tmp_path, wrap=True)
    for member in range(N):
        with h5py.File(tmp_path / f"ens/m{member + 1}.h5", "r+") as file:
            file["core/temp"][...] = np.pad(stored[member, 2:-1], ((2, 1), (0, 0), (0, 0)), "wrap")
    run(tmp_path, state, grid=grid | {"periodic": "x"})
    found = analysed(tmp_path, "m{}.h5", "core/temp")[np.arange(N), :, 1:-1, np.arange(N) % 3]
    assert_close(found.transpose(0, 2, 1), np.pad(expected(masked(T, 0)), ((0, 0), (0, 0), (2, 1)), "wrap"))


@pytest.mark.parametrize(
    ("variable", "change", "message"),
    [
        ({"dimensions": []}, {}, r"shape \(9, 6, 3\). Give 3 names"),
        ({"land": None, "mask": "wet"}, {}, "nor a grid.file has 'wet'"),
        ({}, {"select": {"level": "now"}}, "If 'now' counts from 1, write 'now - 1'"),
        ({}, {"select": {"level": "then"}}, "has no variable 'then'"),
        ({}, {"select": {"level": "now * 2"}}, "not a number or a variable"),
        ({}, {"select": {"levl": 0}}, "Did you mean 'level'"),
        ({}, {"ghost_cells": {"x": 1, "y": 1}}, "'x' has 6 points in .*grid.nc, and 7"),
        ({}, {"ghost_cells": {"x": 5}}, "only 9 cells"),
        ({"dimensions": ["i", "j", "level"]}, {"ghost_cells": {}}, "grid.file would have no effect"),
    ],
)
def test_a_wrong_description_of_the_files_is_refused(tmp_path, variable, change, message):
    _, state, grid = plain_hdf5(tmp_path, wrap=False)
    with pytest.raises(EnkfError, match=message):
        run(tmp_path, {"t": state["t"] | variable}, grid=grid | change)


def test_the_last_of_several_records_can_be_the_state(tmp_path):
    (tmp_path / "ens").mkdir()
    for member in range(N):
        data = xr.Dataset(
            {"t": (("time", "y", "x"), masked(np.stack([S[member], T[member]])))}, {"y": Y, "x": X}
        )
        data.to_netcdf(tmp_path / f"ens/m{member + 1}.nc", format="NETCDF3_64BIT", unlimited_dims="time")
    run(tmp_path, ["t"], grid={"select": {"time": -1}})
    with netCDF4.Dataset(tmp_path / "results/analysis/m10.nc") as dataset:
        assert_close(dataset["t"][:].filled(np.nan), [masked(S)[9], expected(masked(T))[9]])


def test_a_mask_that_the_config_does_not_name_is_pointed_out(tmp_path):
    save(tmp_path, "m{}.nc", t=T, s=masked(S), tmask=~LAND)
    table = write_table(tmp_path / "obs.csv", y=[1], x=[0], value=[11])
    config = write_config(
        tmp_path,
        state=["t", "s"],
        ensemble={"members": "ens/*"},
        observations={"a": {"files": table, "variable": "t", "error": 1}},
    )
    (note,) = plan_experiment(load_config(config), cycling=False).notes
    assert "'t' has no masked cells, though the files hold 'tmask'" in note


def test_a_backslash_in_a_folders_name_is_named_as_the_cause(tmp_path):
    write_members(tmp_path / "plain", {"u": ((), [0.0, 2.0])})
    folder = (tmp_path / "plain").rename(tmp_path / "a\\b")
    source = {"files": write_table(folder / "o.csv", value=[4]), "variable": "u", "error": 1}
    config = write_config(folder, state=["u"], ensemble={"members": "ens/*.nc"}, observations={"a": source})
    with pytest.raises(EnkfError, match="takes a backslash in a path for a slash"):
        analyse(config, f"output={tmp_path / 'results'}")
    with pytest.raises(EnkfError, match=r"output: .* the backslash in"):
        analyse(config)
