"""A format that can only load and save whole files serves wherever NetCDF does."""

import sys
import tracemalloc
import zipfile

import numpy as np
import pytest
import xarray as xr
from support import theory
from support.helpers import analyse, run_in_process, snapshot, write_config, write_table
from support.recipes import recipe_module
from support.sizes import shrink

from enkf_tasks import EnkfError, ensemble

RECIPE = recipe_module("Add a format of member files")
AXES, Npz = RECIPE.AXES, RECIPE.Npz


@pytest.fixture(autouse=True)
def in_the_table(monkeypatch):
    monkeypatch.setattr(ensemble, "FORMATS", [*ensemble.FORMATS, Npz()])


N = 5
Y, X = np.arange(4.0), np.arange(6.0)
T, S = 10 + np.random.default_rng(0).normal(size=(2, N, 4, 6))
T[:, 0, 2] = np.nan
STATE = {"t": {"dimensions": ["y", "x"]}, "s": {"dimensions": ["y", "x"]}}


def arrays(member):
    return {"t": T[member], "s": S[member].astype("f4"), "y": Y, "x": X}


def extras(member):
    return {"title": np.array(f"member {member}"), "steps": np.array(member), "other": S[member].T}


def save_both(folder):
    """Write the same members as NetCDF and as archives, whose suffix does not give them away."""
    for member in range(N):
        given = {name: (name if name in AXES else ("y", "x"), each) for name, each in arrays(member).items()}
        xr.Dataset(given).to_netcdf(folder / f"m{member}.nc")
        with open(folder / f"m{member}.dat", "wb") as file:
            np.savez(file, **arrays(member), **extras(member))


def configure(folder, **config):
    time = {"time": [1, 2]} if "cycles" in config else {}
    table = write_table(folder / "obs.csv", y=[1, 3], x=[0, 4], value=[11, 9.5], **time)
    plain = {
        "state": STATE,
        "ensemble": {"members": "m*.dat"},
        "observations": {"a": {"files": table, "variable": "t", "error": 0.5}},
        "analysis": {"inflation": "none"},
    }
    return write_config(folder, **plain | config)


def assert_holds(path, wanted):
    with np.load(path) as found:
        assert list(found) == list(wanted)
        for name, values in wanted.items():
            np.testing.assert_array_equal(found[name], values, strict=True)


@pytest.mark.parametrize("large", [False, True])
def test_the_analysis_is_that_of_netcdf_members_and_changes_nothing_else(tmp_path, monkeypatch, large):
    if large:
        shrink(monkeypatch.setattr, 40)
    save_both(tmp_path)
    config = configure(tmp_path)
    before = snapshot(tmp_path)
    ours = analyse(config).analysis.compute()
    xr.testing.assert_identical(ours, analyse(config, "ensemble.members=m*.nc", "output=netcdf").analysis)
    X5 = theory.sqrt_weights(T[:, [1, 3], [0, 4]].T, np.array([11, 9.5]), 0.5, np.ones(2))
    np.testing.assert_allclose(ours["t"][0], np.einsum("nyx,nm->myx", T, X5), rtol=0, atol=1e-12)
    for member in range(N):
        analysed = {name: ours[name].values[0, member] for name in STATE}
        assert_holds(tmp_path / f"results/analysis/m{member}.dat", arrays(member) | analysed | extras(member))
    assert before.items() <= snapshot(tmp_path).items()
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize("large", [False, True])
def test_records_ghost_cells_and_masks_need_nothing_of_the_format(tmp_path, monkeypatch, large):
    if large:
        shrink(monkeypatch.setattr, 40)
    mask = (X != 3) * np.ones((4, 1), "i1")

    def stored(values, member):
        """The second of two records, with one ghost cell at each end of x."""
        return np.stack([np.full((4, 8), member), np.pad(values, ((0, 0), (1, 1)), "wrap")])

    for member in range(N):
        np.savez(tmp_path / f"m{member}.npz", t=stored(S[member], member))
    xr.Dataset({"sea": (("y", "x"), mask)}, {"y": Y, "x": X}).to_netcdf(tmp_path / "grid.nc")
    grid = {"file": "grid.nc", "ghost_cells": {"x": 1}, "select": {"level": 1}, "periodic": "x"}
    state = {"t": {"dimensions": ["level", "y", "x"], "mask": "sea"}}
    analyse(configure(tmp_path, state=state, grid=grid, ensemble={"members": "m*.npz"}))
    X5 = theory.sqrt_weights(S[:, [1, 3], [0, 4]].T, np.array([11, 9.5]), 0.5, np.ones(2))
    for member, values in enumerate(np.where(mask, np.einsum("nyx,nm->myx", S, X5), S)):
        with np.load(tmp_path / f"results/analysis/m{member}.npz") as found:
            np.testing.assert_allclose(found["t"], stored(values, member), rtol=0, atol=1e-12)


ARCHIVE_MODEL = """
import sys, numpy as np
state = dict(np.load(sys.argv[1]))
state["t"], state["steps"] = 0.5 * state["t"] + state["s"], state["steps"] + 10
with open(sys.argv[2], "wb") as file:
    np.savez(file, **state)
"""
SAME_IN_PYTHON = "def step(state, start, end):\n    return state | {'t': 0.5 * state['t'] + state['s']}\n"


@pytest.mark.slow
@pytest.mark.parametrize("start", ["members", "first_guess"])
def test_a_command_model_cycles_on_its_own_files(tmp_path, start):
    save_both(tmp_path)
    (tmp_path / "archives.py").write_text(ARCHIVE_MODEL)
    starts = {
        "members": {"members": "m*.dat"},
        "first_guess": {"first_guess": "m0.dat", "size": N, "perturb": {"t": {"std": 1}, "s": {"std": 1}}},
    }
    shared = {"cycles": {"start": 0, "end": 2, "every": 1}, "ensemble": starts[start]}
    model = {"command": f"{sys.executable} archives.py {{input}} {{output}}"}
    ours = run_in_process(configure(tmp_path, model=model, **shared), report=True)
    config = configure(tmp_path, model_code=SAME_IN_PYTHON, output="netcdf", **shared)
    netcdf = run_in_process(config, f"ensemble.{start}={starts[start][start].replace('.dat', '.nc')}")
    xr.testing.assert_identical(ours.analysis, netcdf.analysis)
    assert not ours.analysis["s"].equals(ours.forecast["s"])
    for member in range(N):
        first = member if start == "members" else 0
        analysed = {name: ours.analysis[name].values[-1, member] for name in STATE}
        assert_holds(
            ours.path / f"cycles/000002/analysis/restart_{member + 1:04d}/input.dat",
            arrays(first) | analysed | extras(first) | {"steps": np.array(first + 20)},
        )


@pytest.mark.slow
def test_an_analysis_never_holds_all_the_members(tmp_path, monkeypatch):
    shrink(monkeypatch.setattr, 20_000)
    members, values = 40, np.random.default_rng(0).normal(size=(250, 400))
    for member in range(members):
        np.savez(tmp_path / f"m{member}.npz", t=np.roll(values, member), s=values)
    config = configure(tmp_path, ensemble={"members": "m[01].npz"})
    # A first analysis makes the imports, which would count too.
    analyse(config)
    tracemalloc.start()
    try:
        analyse(config, "ensemble.members=m*.npz")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < members * values.nbytes


def test_a_file_that_cannot_be_used_is_named_with_the_reason(tmp_path):
    save_both(tmp_path)
    with pytest.raises(EnkfError, match=r"state.t.dimensions: .*m0.dat has the shape \(4, 6\). Give 2 names"):
        analyse(configure(tmp_path, state=["t"]))
    path = tmp_path / "m3.dat"
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(EnkfError, match=r"m3.dat cannot be read as a NumPy archive \(BadZipFile"):
        analyse(configure(tmp_path))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("notes.txt", "no arrays")
    with pytest.raises(EnkfError, match=r"m3.dat cannot be read .* these formats: NetCDF, a NumPy archive"):
        analyse(configure(tmp_path))
