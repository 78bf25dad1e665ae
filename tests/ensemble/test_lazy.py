"""Members that are read lazily may be written with xarray on other threads."""

import threading

import pytest
import xarray as xr
from support.helpers import run_in_process, small_twin

from enkf_tasks.ensemble.members import Ensemble


@pytest.mark.slow
def test_xarray_stays_out_of_the_netcdf_library_while_members_are_read(tmp_path, monkeypatch):
    run, other = run_in_process(small_twin(tmp_path), "cycles.end=1"), xr.Dataset({"a": ("x", [1.0])})
    other.to_netcdf(tmp_path / "first.nc", engine="netcdf4")
    writer = threading.Thread(target=lambda: other.to_netcdf(tmp_path / "second.nc", engine="netcdf4"))
    waited, read = [], Ensemble.read

    def interrupted(*given):
        values = read(*given)
        writer.start()
        # Unhindered, that write takes milliseconds.
        writer.join(1)
        waited.append(writer.is_alive())
        return values

    monkeypatch.setattr(Ensemble, "read", interrupted)
    run.analysis["u"].compute()
    writer.join()
    assert waited == [True]
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "second.nc"), other)
