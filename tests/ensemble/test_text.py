"""Plain arrays in text are read as the model wrote them, and only the changed numbers are written anew."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.model_files import described

from enkf_tasks import EnkfError

ONE = {"kind": "text", "arrays": [{"name": "h", "dimensions": ["x"]}], "dimensions": {"x": 4}}
SPELT = {
    "blanks": ("1.5 -2\n300 0.004\n", {}),
    "tabs and no last line end": ("1.5\t-2\t300\t.004", {}),
    "commas": ("1.5, -2,\r\n\r\n+300.,4e-3,\r\n\r\n", {}),
    "semicolons": ("1.5;-2\r300;0.004\r", {}),
    "Fortran": (" 0.15D+01 -0.20d+01  0.3Q3  0.4-002\n", {}),
    "touching": ("1.500-2.00300.00.004\n", {"width": 5}),
    "header and footer": ("\ufeff7 8 9 \u00b0C\n\n1.5 -2 300 0.004\nend 1\n\n", {"header": 2, "footer": 1}),
}


@pytest.mark.parametrize("case", SPELT)
def test_numbers_are_read_however_they_are_spelt(tmp_path, case):
    text, keys = SPELT[case]
    (path := tmp_path / "a").write_bytes(text.encode())
    assert described(**ONE, **keys).load(path)["h"].values.tolist() == [1.5, -2, 300, 0.004]


@pytest.mark.parametrize(
    ("before", "keys", "after"),
    [
        ("0 0\r\n7 0", {}, "0.3333333333333333 -12.5\r\n7 1.0e-07"),
        ("0.5,  0.25,7,1.0,\n", {}, "0.3333333333333333,  -12.5,7,1.0e-07,\n"),
        ('"1","2","7","4"\n', {}, '"0.3333333333333333","-12.5","7","1.0e-07"\n'),
        ("1.000 2.000 7.000 4.000\n", {}, "0.333 -12.500 7.000 0.000\n"),
        ("   1.000   2.000\n   7.000   4.000\n", {}, "   0.333 -12.500\n   7.000   0.000\n"),
        ("  1.000  2.000\n  7.000  4.000\n", {}, "  0.333 -12.50\n  7.000  0.000\n"),
        (
            "  0.100D+01  0.200D+01  0.700D+01  0.400D+01\n",
            {},
            "  3.333D-01 -1.250D+01  0.700D+01  1.000D-07\n",
        ),
        ("  1.000  2.000  7.000  4.000\n", {"width": 7}, "  0.333-12.500  7.000  0.000\n"),
        ("       1       2       7       4\n", {}, "0.333333   -12.5       7 1.0e-07\n"),
    ],
)
def test_changed_numbers_keep_the_style_and_the_widths_of_the_file(tmp_path, before, keys, after):
    (path := tmp_path / "a").write_bytes(before.encode())
    new = np.array([1 / 3, -12.5, 7, 1e-7])
    described(**ONE, **keys).save(path, {"h": new})
    assert path.read_bytes().decode() == after


def test_a_value_too_wide_for_its_field_is_refused_and_nothing_is_written(tmp_path):
    (path := tmp_path / "a").write_text(text := " 1.0 2.0 3.0 4.0\n")
    with pytest.raises(EnkfError, match=r"'h' has the value -1234, which does not fit the 3 characters"):
        described(**ONE).save(path, {"h": np.array([5, -1234.0, 3, 4])})
    assert path.read_text() == text


def test_columns_scalars_and_headers_between_layers(tmp_path):
    text = 'step\n12 0.5\nname,a,b\n"x, y",1.0,2.0\nz,3.0,4.0\nlayer 1\n5 6\nlayer 2\n7\n8\n:End\n'
    (path := tmp_path / "a").write_text(text)
    arrays = [
        {"name": "step"},
        {"name": "dt"},
        {"name": "b", "dimensions": "x", "header": 1, "column": 3},
        {"name": "a", "dimensions": "x", "column": 2},
        {"name": "c", "dimensions": ["x", "z"], "header": 1, "per": "z"},
    ]
    form = described(kind="text", header=1, footer=1, order="F", arrays=arrays, dimensions={"x": 2, "z": 2})
    found = {name: each.values.tolist() for name, each in form.load(path).items()}
    assert found == {"step": 12, "dt": 0.5, "a": [1, 3], "b": [2, 4], "c": [[5, 7], [6, 8]]}
    form.save(
        path,
        {
            "dt": np.array(0.75),
            "a": np.array([1, -3.5]),
            "b": np.array([2, 9.5]),
            "c": np.array([[5, 7.5], [6, 8]]),
        },
    )
    assert path.read_text() == text.replace("0.5", "0.75").replace("3.0,4.0", "-3.5,9.5").replace(
        "7\n", "7.5\n"
    )


COLUMN = {"arrays": [{"name": "h", "dimensions": ["x"], "column": 2}]}


@pytest.mark.parametrize(
    ("text", "keys", "message"),
    [
        ("1 2 3\n", {}, r"it ends after 3 of the 4 values of 'h' \(x 4\)"),
        ("1 2 3 4 5\n", {}, "line 1 goes on with '5' where it should end"),
        ("1 2\n3 4\n5 6\n", {}, "ends in line 2, and the number of lines after that is 1, not 0"),
        ("heads\n1 2 3 4\n", {}, "line 1 has 'heads' in place of a number"),
        ("1 2\n3 ****\n", {}, r"line 2 has '\*\*\*\*' in place of a number"),
        ("1 2 3 1_0\n", {}, "'1_0' in place of a number"),
        ("1,,3,4\n", {}, "an empty field in place of a number"),
        ("1,5;2,5;3,5;4,5\n", {}, "'1,5' in place of a number.*decimal point"),
        ("1.0-2.0 3.0 4.0 5.0\n", {}, "'1.0-2.0' in place of a number.*`width`"),
        ("1 2\n1 2\n2\n1 2\n", COLUMN, "line 3 has no column 2"),
        ("1 2 3\n1 2 3\n1 3\n1 2 3\n", COLUMN, "line 3 has 2 columns, and line 1 of the same table has 3"),
        ("1 2,5\n" * 4, COLUMN, "line 1 has both commas and blanks"),
        ("1\0 2 3 4", {}, "it is binary, or text in UTF-16"),
    ],
)
def test_a_file_that_is_not_as_described_is_refused_by_name(tmp_path, text, keys, message):
    (path := tmp_path / "heads.txt").write_text(text)
    with pytest.raises(EnkfError, match=f"heads.txt is not as ensemble.format describes it: .*{message}"):
        described(**ONE | keys).load(path)


def test_rows_that_suggest_the_dimensions_are_swapped_need_an_order(tmp_path):
    (path := tmp_path / "a").write_text("1 2 3\n4 5 6\n")
    keys = {
        "kind": "text",
        "arrays": [{"name": "h", "dimensions": ["x", "y"]}],
        "dimensions": {"x": 3, "y": 2},
    }
    with pytest.raises(EnkfError, match="has 3 values in each line"):
        described(**keys).check(path)
    described(**keys, order="F").check(path)
    assert described(**keys, order="F").load(path)["h"].values.tolist() == [[1, 4], [2, 5], [3, 6]]


@given(
    seed=st.integers(0, 999),
    shape=st.tuples(st.integers(1, 4), st.integers(1, 5)),
    per_line=st.integers(1, 7),
    layout=st.sampled_from(
        [("14.6E", ""), ("12.4f", ""), (".5f", " "), (".8e", ","), (".3f", "\t"), ("9.2f", ";")]
    ),
    end=st.sampled_from(["\n", "\r\n", "  \n"]),
    order=st.sampled_from("CF"),
)
def test_the_written_file_is_the_one_that_the_model_would_have_written(
    tmp_path_factory, seed, shape, per_line, layout, end, order
):
    def as_the_model_writes(values):
        cells = [format(value, layout[0]) for value in values.ravel(order)]
        lines = [layout[1].join(cells[i : i + per_line]) for i in range(0, len(cells), per_line)]
        return end.join(["2 3 title", *lines, "the end", ""]).encode()

    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "property.txt"
    old, new = rng.choice([-1, 1], (2, *shape)) * rng.uniform(10, 900, (2, *shape))
    path.write_bytes(as_the_model_writes(old))
    arrays, sizes = [{"name": "h", "dimensions": ["y", "x"]}], dict(zip("yx", shape, strict=True))
    form = described(kind="text", header=1, footer=1, order=order, arrays=arrays, dimensions=sizes)
    found = form.load(path)["h"].values
    np.testing.assert_array_equal(found, np.vectorize(lambda value: float(format(value, layout[0])))(old))
    form.save(path, {"h": (new := np.where(rng.random(shape) < 0.3, found, new))})
    assert path.read_bytes() == as_the_model_writes(new)
