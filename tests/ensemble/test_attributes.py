"""A written file holds the analysis, and its attributes are true, by whichever path it is written."""

import h5py
import netCDF4
import numpy as np
import pytest
from scipy.io import netcdf_file
from support import theory
from support.external import experiment
from support.helpers import analyse, run_in_process, write_config, write_table
from support.sizes import shrink

N = 3
# The first record is the state. The second holds the greatest value, and a missing one.
VALUES = 20 + 0.1 * np.random.default_rng(0).normal(size=(N, 2, 40))
VALUES[:, 1, :2] = 30, -99
X5 = theory.sqrt_weights(VALUES[:, 0, [4]].T, np.array([19.8]), 0.1, np.ones(1))
ANALYSIS = X5.T @ VALUES[:, 0]
FALSE = {"checksum": "1A2B3C4D5E6F7081", "least_significant_digit": np.int16(0), "quantization_nsd": 2}
KEPT = {"long_name": "heat", "missing_value": -99.0}


def run(folder):
    table = write_table(folder / "o.csv", x=[4], value=[19.8])
    config = write_config(
        folder,
        state={"u": {"dimensions": ["level", "x"]}},
        grid={"select": {"level": 0}},
        ensemble={"members": "m?.nc"},
        observations={"a": {"files": table, "variable": "u", "error": 0.1}},
        analysis={"inflation": "none"},
    )
    analyse(config)
    return [folder / f"results/analysis/m{member}.nc" for member in range(N)]


def write(path, values, kind, attributes):
    if kind == "plain HDF5":
        with h5py.File(path, "w", userblock_size=1024) as file:
            for name in ("u", "other"):
                file.create_dataset(name, data=values).attrs.update(attributes)
        return
    with netCDF4.Dataset(path, "w", format=kind.removesuffix(" compressed")) as file:
        dimensions = file.createDimension("level", 2), file.createDimension("x", 40)
        for name in ("u", "other"):
            variable = file.createVariable(name, "f8", dimensions, zlib=kind.endswith("compressed"))
            variable[:] = values
            variable.setncatts(attributes)


@pytest.mark.parametrize("large", [False, True])
@pytest.mark.parametrize(
    "kind", ["NETCDF3_CLASSIC", "NETCDF4", "NETCDF4_CLASSIC", "NETCDF4 compressed", "plain HDF5"]
)
def test_the_analysis_is_not_rounded_and_leaves_no_false_attribute(tmp_path, monkeypatch, kind, large):
    if large:
        shrink(monkeypatch.setattr, 60)
    attributes = FALSE | KEPT | {"actual_range": np.array([0, 1], "f4")}
    if kind != "NETCDF3_CLASSIC":
        attributes["_QuantizeBitRoundNumberOfSignificantBits"] = np.int32(3)
    for member in range(N):
        write(tmp_path / f"m{member}.nc", VALUES[member], kind, attributes)
    for member, path in enumerate(run(tmp_path)):
        with netCDF4.Dataset(path) as file:
            u = file["u"][:].data
            np.testing.assert_allclose(u[0], ANALYSIS[member], rtol=0, atol=1e-12)
            assert (u[1] == VALUES[member, 1]).all() and (file["other"][:].data == VALUES[member]).all()
            assert set(file["u"].ncattrs()) == {*KEPT, "actual_range"}
            assert file["u"].actual_range.tolist() == [u[u != -99].min(), 30]
            assert set(file["other"].ncattrs()) == set(attributes)


@pytest.mark.parametrize("mode", ["BitGroom", "BitRound", "GranularBitRound"])
def test_the_library_does_not_quantise_the_analysis(tmp_path, mode):
    for member in range(N):
        with netCDF4.Dataset(path := tmp_path / f"m{member}.nc", "w") as file:
            dimensions = file.createDimension("level", 2), file.createDimension("x", 40)
            file.createVariable("u", "f8", dimensions, significant_digits=2, quantize_mode=mode)[:] = 0
        with h5py.File(path, "r+") as file:
            file["u"][...] = VALUES[member]
    for member, path in enumerate(run(tmp_path)):
        with netCDF4.Dataset(path) as file:
            np.testing.assert_allclose(file["u"][0], ANALYSIS[member], rtol=0, atol=1e-12)
            assert file["u"].quantization() is None


@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning:scipy")
@pytest.mark.parametrize("fill", [np.nan, 1e20, -9900.0])
def test_packed_values_are_written_under_a_fill_value_of_another_type(tmp_path, fill):
    packed = np.rint(100 * VALUES)
    for member in range(N):
        with netcdf_file(tmp_path / f"m{member}.nc", "w") as file:
            file.createDimension("level", 2), file.createDimension("x", 40)
            u = file.createVariable("u", "h", ["level", "x"])
            u[:] = packed[member]
            u.scale_factor, u._FillValue, u.actual_range = np.float32(0.01), np.float64(fill), [0, 1]
    weights = theory.sqrt_weights(packed[:, 0, [4]].T, np.array([1980]), 10, np.ones(1))
    for member, path in enumerate(run(tmp_path)):
        with netcdf_file(path, mmap=False) as file:
            u = file.variables["u"]
            np.testing.assert_allclose(u[0], (weights.T @ packed[:, 0])[member], rtol=0, atol=0.501)
            np.testing.assert_equal(u._FillValue, fill)
            least = u.data[u.data != fill].min()
            assert u.actual_range.tolist() == [least * u.scale_factor, np.int16(3000) * u.scale_factor]


def test_a_model_is_given_the_analysis_unrounded_and_with_no_checksum(tmp_path):
    config = experiment(tmp_path, {"command": "cp {input} {output}"})
    with netCDF4.Dataset(tmp_path / "start.nc", "r+") as file:
        file["u"].setncatts(FALSE | {"actual_range": [1.0, 5.0]})
    result = run_in_process(config, report=True)
    np.testing.assert_array_equal(result.forecast["u"][1], result.analysis["u"][0])
    with netCDF4.Dataset(result.path / "cycles/000002/analysis/restart_0001/input.nc") as file:
        last = result.analysis["u"][-1, 0]
        np.testing.assert_array_equal(file["u"][:].filled(np.nan), last)
        assert file["u"].ncattrs() == ["_FillValue", "actual_range"]
        assert file["u"].actual_range.tolist() == [last.min(), last.max()]
