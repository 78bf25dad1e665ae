"""Raw binary, Fortran records and .npy, against files that NumPy and SciPy write."""

import io
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import FortranFile
from support.model_files import described

from enkf_tasks import EnkfError

CASES = {
    "seed": st.integers(0, 999),
    "shape": st.tuples(*[st.integers(1, 4)] * 3),
    "dtype": st.sampled_from(["float32", "float64", "int16"]),
    "byte_order": st.sampled_from("<>"),
    "order": st.sampled_from("CF"),
}
ZYX = ["z", "y", "x"]


def assert_reads_and_writes(folder, form, write, seed, shape, dtype):
    """`write(path, h)` writes a whole file, as the model would."""
    old, new = (100 * np.random.default_rng(seed).normal(size=(2, *shape))).astype(dtype)
    write(ours := folder / "ours", old)
    write(wanted := folder / "wanted", new)
    np.testing.assert_array_equal(form.load(ours)["h"].values, old, strict=True)
    form.save(ours, {"h": new})
    assert ours.read_bytes() == wanted.read_bytes()


def layers(values, order):
    return [each.ravel(order) for each in (values if order == "C" else np.moveaxis(values, -1, 0))]


@given(**CASES)
def test_raw_binary_with_a_header_before_each_layer(tmp_path_factory, seed, shape, dtype, byte_order, order):
    def write(path, values):
        stored = layers(values.astype(values.dtype.newbyteorder(byte_order)), order)
        parts = (bytes([number] * 5) + each.tobytes() for number, each in enumerate(stored))
        path.write_bytes(b"abc" + struct.pack(f"{byte_order}i", 7) + b"".join(parts) + b"zz")

    per = "z" if order == "C" else "x"
    form = described(
        kind="binary",
        header=3,
        footer=2,
        dtype=dtype,
        order=order,
        byte_order="big" if byte_order == ">" else "little",
        arrays=[
            {"name": "step", "dtype": "int32"},
            {"name": "h", "dimensions": ZYX, "header": 5, "per": per},
        ],
        dimensions=dict(zip(ZYX, shape, strict=True)),
    )
    assert_reads_and_writes(folder := tmp_path_factory.getbasetemp(), form, write, seed, shape, dtype)
    assert form.load(folder / "ours")["step"].values == 7


@given(**CASES, marker=st.sampled_from(["u4", "u8"]), by_layer=st.booleans())
def test_fortran_records(tmp_path_factory, seed, shape, dtype, byte_order, order, marker, by_layer):
    def write(path, values):
        stored, step = values.astype(values.dtype.newbyteorder(byte_order)), np.array(7, f"{byte_order}i4")
        with FortranFile(path, "w", byte_order + marker) as file:
            file.write_record(np.frombuffer(b"a title", "u1"))
            if by_layer:
                file.write_record(step)
                for each in layers(stored, order):
                    file.write_record(np.arange(3))
                    file.write_record(each)
            else:
                file.write_record(step, stored.ravel(order))
            file.write_record(np.ones(2))

    parts = {"header": 1, "per": "z" if order == "C" else "x"} if by_layer else {}
    arrays = [{"name": "step", "dtype": "int32"}, {"name": "h", "dimensions": ZYX, **parts}]
    sizes = dict(zip(ZYX, shape, strict=True))
    form = described(
        kind="fortran", header=1, footer=1, dtype=dtype, order=order, arrays=arrays, dimensions=sizes
    )
    assert_reads_and_writes(tmp_path_factory.getbasetemp(), form, write, seed, shape, dtype)


@given(**CASES)
def test_npy(tmp_path_factory, seed, shape, dtype, byte_order, order):
    def write(path, values):
        with path.open("wb") as file:
            np.save(file, values.astype(values.dtype.newbyteorder(byte_order), order=order))
            np.save(file, np.arange(3))

    form = described(kind="npy", arrays=[{"name": "h", "dimensions": ZYX}, {"name": "other"}])
    assert_reads_and_writes(tmp_path_factory.getbasetemp(), form, write, seed, shape, dtype)


def record(size):
    return struct.pack(f"<i{size}xi", size, size)


def npy(values):
    np.save(file := io.BytesIO(), values)
    return file.getvalue()


@pytest.mark.parametrize(
    ("kind", "content", "message"),
    [
        (
            "binary",
            bytes(24),
            r"it has 24 bytes, and should have 48, of which 48 are for 'h' \(x 6\) as float64",
        ),
        ("binary", bytes(49), "it has 49 bytes, and should have 48"),
        ("fortran", bytes(range(48)), "it is not a series of records"),
        ("fortran", record(48)[:-1], "it is not a series of records"),
        ("fortran", record(24) * 2, "record 1 has 24 bytes, and 'h' .* takes 48"),
        ("fortran", record(56), "record 1 has 56 bytes, and 'h' .* takes 48"),
        ("fortran", record(48) * 3, "2 records follow 'h' .*, not 0"),
        ("fortran", b"", "it has 0 records"),
        ("npy", npy(np.ones(5)), r"'h' has the shape \(5,\), not \(x 6\)"),
        ("npy", npy(np.ones(6))[:-1], "is truncated"),
        ("npy", npy(np.ones(6)) * 2, "176 bytes follow 'h'"),
        ("npy", npy(np.ones(6, object)), "holds the type object"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else None,
)
def test_a_file_of_another_size_is_refused_by_name(tmp_path, kind, content, message):
    (path := tmp_path / "heads").write_bytes(content)
    dtype = None if kind == "npy" else "float64"
    form = described(kind=kind, dtype=dtype, arrays=[{"name": "h", "dimensions": "x"}], dimensions={"x": 6})
    with pytest.raises(EnkfError, match=f"heads .*{message}"):
        form.load(path)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_big_endian_numbers_do_not_pass_for_little_endian_ones(tmp_path, dtype):
    values, path = np.random.default_rng(0).normal(size=200).astype(dtype), tmp_path / "a"
    form = described(
        kind="binary", dtype=dtype, arrays=[{"name": "h", "dimensions": "x"}], dimensions={"x": 200}
    )
    values.tofile(path)
    form.check(path)
    values.byteswap().tofile(path)
    with pytest.raises(EnkfError, match=r"Set ensemble\.format\.byte_order"):
        form.check(path)
