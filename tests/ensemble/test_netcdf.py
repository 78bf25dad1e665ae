"""Recognising NetCDF and HDF5 files, and saying why one cannot be read."""

import fcntl
import os
import shutil
import subprocess
import sys
import tarfile

import h5py
import netCDF4
import numpy as np
import pytest
from support.helpers import analyse, write_config, write_table

from enkf_tasks import EnkfError
from enkf_tasks.ensemble import netcdf


@pytest.mark.parametrize("block", [0, 512, 8192])
def test_hdf5_is_recognised_after_a_user_block(tmp_path, block):
    with h5py.File(path := tmp_path / "a.mat", "w", userblock_size=block) as file:
        file["v"] = [1.0, 2.0]
    assert netcdf.is_netcdf(path)
    with netcdf.open_input(str(path)) as dataset:
        assert dataset["v"][:].tolist() == [1, 2]


def test_an_archive_of_hdf5_files_is_not_taken_for_the_first_of_them(tmp_path):
    h5py.File(tmp_path / "a.h5", "w").close()
    with tarfile.open(path := tmp_path / "all.tar", "w", format=tarfile.GNU_FORMAT) as archive:
        archive.add(tmp_path / "a.h5", "a.h5")
    assert path.read_bytes()[512:516] == b"\x89HDF" and not netcdf.is_netcdf(path)


def test_a_filter_that_the_library_lacks_is_named_as_the_cause(tmp_path):
    for member in range(2):
        with h5py.File(tmp_path / f"m{member}.h5", "w") as file:
            file.create_dataset("u", data=np.full(80, 1.0 * member), compression="lzf")
    source = {"files": write_table(tmp_path / "o.csv", x=[1], value=[1]), "variable": "u", "error": 1}
    config = write_config(
        tmp_path, state={"u": {"dimensions": ["x"]}}, ensemble={"members": "m*"}, observations={"a": source}
    )
    with pytest.raises(EnkfError, match=r"m0.h5: 'u' cannot be read .* HDF5 filter .* gzip"):
        analyse(config)


def test_a_file_that_is_being_written_is_not_called_damaged(tmp_path):
    if os.environ.get("HDF5_USE_FILE_LOCKING") in ("FALSE", "0"):
        pytest.skip("HDF5's locks are turned off")
    netCDF4.Dataset(path := tmp_path / "a.nc", "w").close()
    with path.open("r+b") as file, pytest.raises(EnkfError, match="is locked by a program that is writing"):
        fcntl.flock(file, fcntl.LOCK_EX)
        netcdf.open_input(str(path))


NO_LOCKS = "#include <errno.h>\nint flock(int file, int how) { errno = ENOLCK; return -1; }\n"
COPY_AND_EDIT = """
import shutil, netCDF4, pytest
from enkf_tasks import EnkfError
from enkf_tasks.ensemble.netcdf import NETCDF, open_input
from enkf_tasks.ensemble.subset import Subset

with pytest.raises(OSError):
    netCDF4.Dataset("a.nc")
with pytest.raises(EnkfError, match="Check that it is whole"):
    open_input("cut.nc")
for name in ("a.nc", "a.h5"):
    assert NETCDF.locate(name, Subset("u", ("x",), (), None, ("x",), (1, 40000)), None)
    with NETCDF.open(name) as old, NETCDF.edit(shutil.copy(name, f"new_{name}"), name, ["u"]) as new:
        new.variables["u"].values[:] = old.variables["u"].read() + 1
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs LD_PRELOAD and cc")
def test_members_are_read_and_written_where_no_file_can_be_locked(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createVariable("u", "f4", file.createDimension("x", 40000))[:] = 1
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["u"] = np.ones(40000)
    (tmp_path / "cut.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:100])
    compiler = ["cc", "-shared", "-fPIC", "-x", "c", "-o", tmp_path / "no_locks.so", "-"]
    subprocess.run(compiler, input=NO_LOCKS, text=True, check=True)
    environment = {name: value for name, value in os.environ.items() if name != "HDF5_USE_FILE_LOCKING"}
    environment["LD_PRELOAD"] = str(tmp_path / "no_locks.so")
    subprocess.run([sys.executable, "-c", COPY_AND_EDIT], cwd=tmp_path, env=environment, check=True)
    for name in ("new_a.nc", "new_a.h5"):
        with netCDF4.Dataset(tmp_path / name) as file:
            assert (file["u"][:] == 2).all()
