"""Archives and tables are written without NumPy's and pandas' writers, whose readers must still read them."""

import io
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from enkf_tasks import EnkfError
from enkf_tasks.store import integrity, npz
from enkf_tasks.store.atomic import write_arrays, write_csv
from enkf_tasks.store.reading import read_arrays

KINDS = st.sampled_from(["f4", ">f8", "i1", "?", "U3", "S2", [("lon", "f8"), ("é", "f8")]]).map(np.dtype)
ARRAYS = arrays.arrays(KINDS, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.dictionaries(st.sampled_from(["a", "b/c", "深"]), ARRAYS | ARRAYS.map(np.transpose)))
def test_numpy_reads_an_archive_as_we_do(given_arrays):
    data = npz.pack(given_arrays)
    assert zipfile.ZipFile(io.BytesIO(data)).testzip() is None
    for found in (dict(np.load(io.BytesIO(data))), integrity.unpack("", data, bool)):
        assert list(found) == list(given_arrays)
        for name, array in given_arrays.items():
            assert (found[name].dtype, found[name].shape) == (array.dtype, array.shape)
            assert found[name].tobytes() == array.tobytes() and found[name].flags.fnc == array.flags.fnc


def test_no_changed_byte_of_an_archive_changes_an_array_unnoticed(tmp_path):
    write_arrays(path := tmp_path / "a.npz", {"a": np.arange(3.0), "b": "text"})
    data = path.read_bytes()
    for at in range(len(data)):
        path.write_bytes(data[:at] + bytes([data[at] ^ 4]) + data[at + 1 :])
        try:
            found = read_arrays(path)
        except EnkfError as error:
            assert str(path) in str(error)
        else:
            assert {name: array.tolist() for name, array in found.items()} == {"a": [0, 1, 2], "b": "text"}


def test_a_field_may_have_any_name(tmp_path):
    with pytest.warns(UserWarning, match="format 3.0"):
        write_arrays(tmp_path / "a.npz", {"a": np.ones(2, [("深", float)])})
    assert read_arrays(tmp_path / "a.npz")["a"]["深"].tolist() == [1, 1]


def test_text_is_never_a_formula_and_numbers_stay_numbers(tmp_path):
    formulas = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", '=HYPERLINK("a","b")']
    plain = ["-1.5", "+3e-2", "a=b", "2020-01-02"]
    words = np.array(formulas + plain)
    write_csv(tmp_path / "a.csv", {"=name": words, "number": np.full(len(words), -2.5)})
    found = pd.read_csv(tmp_path / "a.csv")
    assert found["'=name"].tolist() == [f"'{each}" for each in formulas] + plain
    assert (found["number"] == -2.5).all()


def test_a_table_is_read_back_exactly(tmp_path):
    numbers = np.random.default_rng(0).integers(0, 2**64, 20_000, "u8").view(float)
    numbers[:5] = np.nan, np.inf, -np.inf, 0, 1e22
    words = np.resize(np.array(["a", 'b,"c"', "d\ne", "é"], object), len(numbers))
    columns = {"x,y": numbers, "word": words, "count": np.arange(len(numbers))}
    write_csv(tmp_path / "a.csv", columns)
    found = pd.read_csv(tmp_path / "a.csv", converters={"x,y": lambda text: float(text or "nan")})
    pd.testing.assert_frame_equal(found, pd.DataFrame(columns), check_exact=True)
