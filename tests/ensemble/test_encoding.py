"""Which stored numbers a missing value marks."""

import netCDF4
import numpy as np
import pytest

from enkf_tasks import EnkfError
from enkf_tasks.ensemble.encoding import Encoding

INT64_FILL = -9223372036854775806


@pytest.mark.parametrize(
    ("dtype", "attributes", "marked", "unmarked"),
    [
        ("i8", {"_FillValue": np.int64(INT64_FILL)}, [INT64_FILL], [INT64_FILL - 1, INT64_FILL - 2]),
        ("u8", {"_FillValue": np.uint64(2**64 - 2)}, [2**64 - 2], [2**64 - 1, 0]),
        ("i2", {"_FillValue": np.float64(-999)}, [-999], [0]),
        ("i2", {"_FillValue": np.float32(1e20)}, [], [0, -1, 32767, -32768]),
        ("i2", {"_FillValue": np.nan, "missing_value": -99.9}, [], [0, -99, -100]),
        ("i2", {"missing_value": np.int32(-99999)}, [], [31073, -32768]),
        ("u1", {"missing_value": np.int16(-1)}, [], [255]),
        ("i1", {"_Unsigned": "true", "_FillValue": np.int8(-1), "missing_value": 254}, [-1, -2], [127]),
        ("f4", {"missing_value": np.array([1e20, 1e300, 1e-300])}, [1e20], [0]),
        ("f8", {"missing_value": np.float32(-999.9)}, [-999.9, float(np.float32(-999.9))], [-999]),
        ("f4", {"_FillValue": np.float32(-1), "missing_value": "N/A"}, [-1], [0]),
        ("f4", {"missing_value": "-999"}, [-999], [0]),
        ("f4", {"missing_value": "-1.e+34f"}, [-1e34], [-1]),
        ("f8", {"missing_value": b"1.0D+20"}, [1e20], [1]),
    ],
)
def test_a_missing_value_marks_the_numbers_that_equal_it(dtype, attributes, marked, unmarked):
    values = Encoding.from_attributes(np.dtype(dtype), attributes).decode(np.array(marked + unmarked, dtype))
    assert np.isnan(values).tolist() == [True] * len(marked) + [False] * len(unmarked)


@pytest.mark.parametrize("dtype", ["i2", "i8", "u8", "f4"])
@pytest.mark.parametrize("declared", ["none", 7.0])
def test_a_cell_that_was_never_written_is_missing_whatever_else_is_declared(tmp_path, dtype, declared):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        variable = file.createVariable("v", dtype, file.createDimension("x", 2))
        variable[0] = 3
        variable.setncattr("missing_value", declared)
        np.testing.assert_array_equal(Encoding.of(variable).decode(variable[:]), [3, np.nan])


def test_a_scale_factor_in_words_is_refused_by_name(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        file.createVariable("v", "i2").scale_factor = "tenths"
        with pytest.raises(EnkfError, match=r"a.nc: in 'v', the attribute scale_factor is 'tenths'"):
            Encoding.of(file["v"])
