"""Argo's data modes and quality flags."""

import netCDF4
import numpy as np
import pytest
from support.observed import DAYS, DEPTH, LAT, LON, read, reasons, state


@pytest.mark.parametrize("by_parameter", [False, True])
def test_argo_follows_the_data_mode_and_every_flag(tmp_path, by_parameter):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for name, size in {"N_PROF": 4, "N_LEVELS": 2, "N_PARAM": 2, "STRING4": 4}.items():
            file.createDimension(name, size)

        def add(name, values, *dimensions, **attributes):
            letters = isinstance(values, str)
            variable = file.createVariable(name, "S1" if letters else "f8", ("N_PROF", *dimensions))
            variable[:] = np.frombuffer(values.encode(), "S1").reshape(variable.shape) if letters else values
            variable.setncatts(attributes)

        if by_parameter:
            add("STATION_PARAMETERS", "PRESTEMP" * 4, "N_PARAM", "STRING4")
            add("PARAMETER_DATA_MODE", "RRAADDDD", "N_PARAM")
        else:
            add("DATA_MODE", "RADD")
        add("JULD", 1, standard_name="time", **DAYS)
        add("LATITUDE", 4)
        add("LONGITUDE", [1, 2, 3, 4])
        add("POSITION_QC", "1814")
        for suffix, value, flags, pressure_flags in (
            ("", 1, "14441111", "11111111"),
            ("_ADJUSTED", 2, "  113211", "  141111"),
        ):
            add(f"TEMP{suffix}", value, "N_LEVELS")
            add(f"TEMP{suffix}_QC", flags, "N_LEVELS")
            add(f"PRES{suffix}", [[500 * value, -0.2]] * 4, "N_LEVELS", units="decibar", axis="Z")
            add(f"PRES{suffix}_QC", pressure_flags, "N_LEVELS")
    records = read(tmp_path / "a.nc", variable=state(DEPTH, LAT, LON, name="temp"))
    assert records.value.tolist() == [1, 1, 2, 2, 2, 2, 2, 2]
    assert [each == "" for each in reasons(records)] == [1, 0, 1, 0, 0, 1, 0, 0]
    # TEOS-10's own example has 992.0919 m for 1,000 dbar at 4 degrees.
    np.testing.assert_allclose(records.coordinates["depth"][2:4], [992.0919, 0], atol=1e-4)
