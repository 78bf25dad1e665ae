"""Recognising NetCDF and HDF5 files, and saying why one cannot be read."""

import errno
import fcntl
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


@pytest.mark.parametrize(("whole", "message"), [(True, "HDF5_USE_FILE_LOCKING=FALSE"), (False, "is whole")])
def test_a_lock_that_fails_is_told_from_a_damaged_file(tmp_path, monkeypatch, whole, message):
    dataset, path = netCDF4.Dataset, tmp_path / "a.nc"
    dataset(path, "w").close()
    if not whole:
        path.write_bytes(path.read_bytes()[:100])

    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    def only_from_memory(path, memory=None):
        if memory is None:
            raise OSError(-101, "NetCDF: HDF error")
        return dataset(path, memory=memory)

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(netCDF4, "Dataset", only_from_memory)
    with pytest.raises(EnkfError, match=message):
        netcdf.open_input(str(path))
