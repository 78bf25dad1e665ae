"""Large members are read and written past the NetCDF library, with the same result as through it."""

import os

import netCDF4
import numpy as np
import psutil
import pytest
from support.helpers import analyse, write_config, write_table
from support.sizes import shrink

from enkf_tasks.ensemble import members, netcdf
from enkf_tasks.ensemble.contiguous import ContiguousDataset
from enkf_tasks.ensemble.subset import StoredArray, Subset
from enkf_tasks.errors import EnkfError
from enkf_tasks.stages.inflation import inflation

N = 4
SIZES = {"time": 2, "depth": 3, "y": 6, "x": 8}
STATE = ("depth", "y", "x")
# The options of the variable, those of the config, and where its numbers are expected to be read.
KINDS = {
    "plain": ({}, {}, "in place"),
    "big-endian": ({"datatype": ">f4", "endian": "big"}, {}, "in place"),
    "packed": ({"datatype": "i2", "fill_value": -999}, {}, "in place"),
    "levels last": ({"dimensions": ("y", "x", "depth")}, {}, "in place"),
    "record": ({"dimensions": ("time", *STATE)}, {"grid": {"select": {"time": 1}}}, "in place"),
    "masked": ({}, {"state": {"u": {"mask": "wet"}}}, "in place"),
    "compressed": ({"compression": "zlib", "chunksizes": (2, 4, 5)}, {}, "unpacked"),
    "compressed, ghosts": (
        {"compression": "zlib"},
        {"grid": {"ghost_cells": {"x": 1}, "periodic": ["x"]}},
        "unpacked",
    ),
    "ghosts": ({}, {"grid": {"ghost_cells": {"x": 1}, "periodic": ["x"]}}, None),
    "record inside": ({"dimensions": ("depth", "time", "y", "x")}, {"grid": {"select": {"time": 0}}}, None),
}


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    shrink(monkeypatch.setattr, 100)
    monkeypatch.setattr(netcdf, "_MAP_ABOVE_BYTES", 0)


def experiment(folder, options, settings):
    random = np.random.default_rng(0)
    (folder / "ens").mkdir()
    for member in range(N):
        with netCDF4.Dataset(folder / f"ens/{member}.nc", "w") as file:
            for name, size in SIZES.items():
                file.createDimension(name, size)
                file.createVariable(name, "f8", (name,))[:] = np.arange(size)
            u = file.createVariable(
                "u", **{"datatype": "f4", "dimensions": STATE, "fill_value": 1e20} | options
            )
            if u.dtype.kind == "i":
                u.scale_factor, u.add_offset = 1e-3, 1e5
            values = np.ma.array(random.normal(size=u.shape) + getattr(u, "add_offset", 0))
            values[..., 0], values[..., -1] = values[..., -2], values[..., 1]
            values[..., 2, 2] = np.ma.masked
            u[:] = values
            file.createVariable("wet", "i1", STATE)[:] = np.arange(3 * 6 * 8).reshape(3, 6, 8) % 11 != 0
            file.createVariable("other", "f8", STATE)[:] = member
            offset = getattr(u, "add_offset", 0)
    table = write_table(folder / "a.csv", x=[1.5, 5, 3], y=[1, 4.5, 3], depth=0.5, value=offset + 1.0)
    config = {
        "state": ["u"],
        "ensemble": {"members": "ens/*.nc"},
        "observations": {"a": {"files": table, "variable": "u", "error": 0.5}},
        "analysis": {"localisation": {"radius": 3}},
    }
    return write_config(folder, **config | settings)


def contents(path):
    with netCDF4.Dataset(path) as file:
        file.set_auto_maskandscale(False)
        return {name: each[:].tobytes() for name, each in file.variables.items()} | file["u"].filters()


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_file_comes_out_as_it_does_through_the_library(tmp_path, monkeypatch, kind):
    *made, expected = KINDS[kind]
    config, paths, read = experiment(tmp_path, *made), set(), ContiguousDataset.read
    monkeypatch.setattr(
        ContiguousDataset, "read", lambda self, *given: paths.add(self.path) or read(self, *given)
    )
    analyse(config)
    found = "unpacked" if any("unpacked-" in path for path in paths) else "in place" if paths else None
    assert found == expected
    assert not [*tmp_path.rglob("*.partial"), *tmp_path.rglob("unpacked-*")]
    monkeypatch.setattr(netcdf, "is_large", lambda _: False)
    members._locate.cache_clear()
    paths.clear()
    analyse(config, "output=library")
    assert not paths
    for name in (f"{member}.nc" for member in range(N)):
        ours = contents(tmp_path / "results/analysis" / name)
        assert ours == contents(tmp_path / "library/analysis" / name)
        assert ours["u"] != contents(tmp_path / "ens" / name)["u"]


@pytest.mark.slow
@pytest.mark.parametrize("limit", [16, 1024])
def test_files_are_held_open_only_within_the_limit_and_none_stays_so(tmp_path, monkeypatch, limit):
    config, held, read, sysconf = experiment(tmp_path, {}, {}), set(), ContiguousDataset.read, os.sysconf
    analyse(config, "output=first")
    monkeypatch.setattr(os, "sysconf", lambda name: limit if name == "SC_OPEN_MAX" else sysconf(name))

    def watched(self, *given):
        if self.descriptor is not None and not self.original:
            held.add((self.path, self.descriptor))
        return read(self, *given)

    monkeypatch.setattr(ContiguousDataset, "read", watched)
    # Planning holds one member at a time, and the update all.
    monkeypatch.setattr("enkf_tasks.stages.cycle.inflation", lambda *given: held.clear() or inflation(*given))
    analyse(config)
    assert len(held) == min(N, limit // 8)
    assert not [file for file in psutil.Process().open_files() if file.path.startswith(str(tmp_path))]
    for name in (f"analysis/{member}.nc" for member in range(N)):
        assert contents(tmp_path / "results" / name) == contents(tmp_path / "first" / name)


def test_each_compressed_value_passes_through_the_library_once_each_way(tmp_path, monkeypatch):
    config, counts = experiment(tmp_path, *KINDS["compressed"][:2]), {"read": 0, "write": 0}

    def counted(name, method):
        def wrapped(self, members, block, *raw):
            counts[name] += np.prod([part.stop - part.start for part in block])
            assert all(part.start % side == 0 for part, side in zip(block, (2, 4, 5), strict=True))
            return method(self, members, block, *raw)

        return wrapped

    for name in counts:
        monkeypatch.setattr(StoredArray, name, counted(name, getattr(StoredArray, name)))
    analyse(config)
    assert counts == {"read": N * 3 * 6 * 8, "write": N * 3 * 6 * 8}


def test_a_mistake_leaves_nothing_unpacked_and_what_a_kill_left_is_deleted(tmp_path):
    config = experiment(tmp_path, *KINDS["compressed"][:2])
    with pytest.raises(EnkfError, match="nothing"):
        analyse(config, "observations.a.variable=nothing")
    assert not (tmp_path / "results").exists()
    analyse(config)
    (left := tmp_path / "results/.scratch/unpacked-0").mkdir(parents=True)
    (partial := tmp_path / "results/analysis/.0.nc.1.partial").touch()
    analyse(config)
    assert not left.exists() and not partial.exists()


def test_a_member_that_was_cut_short_is_refused_through_a_map_too(tmp_path):
    config, path = experiment(tmp_path, {}, {}), tmp_path / "ens/2.nc"
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(EnkfError, match=r"2.nc cannot be read as NetCDF"):
        analyse(config)


def test_a_file_that_shrinks_while_in_use_is_named(tmp_path):
    experiment(tmp_path, {}, {})
    path = tmp_path / "ens/0.nc"
    dataset = netcdf.NETCDF.locate(str(path), Subset("u", None, (), None, STATE, (1, 3, 6, 8)), None)
    path.write_bytes(path.read_bytes()[: dataset.offset + 10])
    with pytest.raises(EnkfError, match=r"0.nc was cut short"):
        dataset.read(slice(0, 1), (slice(0, 3), slice(0, 6), slice(0, 8)))
