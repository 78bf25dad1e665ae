"""Small files are made without their libraries, which must take them for their own."""

import io
import zipfile

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from support.helpers import assert_same_bits, run_in_process, small_twin

from enkf_tasks import EnkfError
from enkf_tasks.ensemble import templates
from enkf_tasks.store import npz, reading
from enkf_tasks.store.atomic import read_arrays, write_arrays

KINDS = st.sampled_from(["f4", ">f8", "i1", "?", "U3", "S2", [("lon", "f8"), ("é", "f8")]]).map(np.dtype)
ARRAYS = arrays.arrays(KINDS, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.dictionaries(st.sampled_from(["a", "b/c", "深"]), ARRAYS | ARRAYS.map(np.transpose)))
def test_numpy_reads_an_archive_as_we_do(given_arrays):
    data = npz.pack(given_arrays)
    assert zipfile.ZipFile(io.BytesIO(data)).testzip() is None
    for found in (dict(np.load(io.BytesIO(data))), reading.unpack("", data, bool)):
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


@pytest.mark.slow
def test_files_from_templates_are_those_that_the_library_makes(tmp_path, monkeypatch):
    parameters = {"a": {"mean": 1, "std": 0.1}}
    config = small_twin(
        tmp_path, jobs={"members": 3}, parameters=parameters, cycles={"start": 0, "end": 1, "every": 1}
    )
    quick = run_in_process(config)
    assert templates.image_of((quick.path / "cycles/000001/analysis/moments.nc").read_bytes())
    monkeypatch.setattr(templates, "SMALL", 0)
    monkeypatch.setattr(templates, "_made", [])
    slow = run_in_process(config, "output=slow")
    assert_same_bits(quick, slow)
    assert not templates._made
    for path in quick.path.glob("cycles/000001/[at]*/*.nc"):
        xr.testing.assert_identical(
            xr.load_dataset(path), xr.load_dataset(slow.path / path.relative_to(quick.path))
        )
