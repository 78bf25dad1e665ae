"""Files of error correlations, covariances and perturbations."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from enkf_tasks import EnkfError
from enkf_tasks.observations.error_files import ErrorFile, read_matrix
from enkf_tasks.observations.sources import Records

R = [[1.5, 0.5, -0.25], [0.5, 2, 0.125], [-0.25, 0.125, 1200.5]]
BARE = "1.5,0.5,-0.25\n0.5,2,0.125\n-0.25,0.125,1200.5\n"
NAMED = "station,a,b,c\na,1.5,0.5,-0.25\nb,0.5,2,0.125\nc,-0.25,0.125,1200.5\n"
GERMAN = BARE.replace(",", ";").replace(".", ",")


def saved(folder, content):
    (path := folder / "R").write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


@pytest.mark.parametrize(
    "text",
    [
        BARE,
        NAMED,
        GERMAN,
        BARE.replace(",", "  \t"),
        BARE.replace(",", ", ").replace("\n", ",\r\n"),
        BARE.replace("-", "\u2212").encode("utf-16"),
        BARE.replace("1200.5", "1.2005D+03"),
        BARE.replace("1200.5", '"1,200.5"'),
        BARE.replace("\n", "  # a row\n"),
        GERMAN.replace(";", " "),
        GERMAN.replace("1200", "1.200"),
        GERMAN.replace("1200", "1\xa0200"),
        f"Errors of the buoys,,\n,,\n# made 2020-01-01\n{BARE}\nEnd\n",
        f"```csv\n{NAMED}```\n",
        f"0,1,2\n{BARE}",
        f"a,b,c\n-,-,-\n{BARE}",
        NAMED.replace("\na,", '\n"Pier 1, north",'),
        NAMED.replace("\n", ",checked\n"),
        NAMED.replace("\na,", "\n7,").replace("\nb,", "\n3,").replace("\nc,", "\n9,"),
        "station,7,3,9\n7,1.5,0.5,-0.25\n3,0.5,2,0.125\n9,-0.25,0.125,1200.5\n",
        '"V1" "V2" "V3"\n"1" 1.5 0.5 -0.25\n"2" 0.5 2 0.125\n"3" -0.25 0.125 1200.5\n',
    ],
)
def test_a_matrix_is_the_same_however_it_is_written(tmp_path, text):
    assert read_matrix(saved(tmp_path, text), "key").tolist() == R


def test_whole_numbers_beside_names_are_no_heading(tmp_path):
    assert read_matrix(saved(tmp_path, "north,2,1\nsouth,1,3\n"), "key").tolist() == [[2, 1], [1, 3]]


@given(
    arrays(float, st.tuples(st.integers(1, 5), st.integers(2, 5)), elements=st.floats(-1e12, 1e12)),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
    st.sampled_from([(True, True), (False, False)]),
)
def test_what_pandas_writes_comes_back(tmp_path_factory, values, marks, labels):
    text = pd.DataFrame(values).to_csv(sep=marks[0], decimal=marks[1], index=labels[0], header=labels[1])
    np.testing.assert_array_equal(read_matrix(saved(tmp_path_factory.mktemp("R"), text), "key"), values)


@pytest.mark.parametrize("cell", ["", "n/a", "NaN", "inf", "#DIV/0!", "about 1.5", "(1.5)", "1.5-"])
@pytest.mark.parametrize(("text", "line"), [(BARE, 1), (NAMED, 2)])
def test_a_bad_cell_in_the_first_row_is_named_and_the_row_not_taken_for_a_heading(tmp_path, cell, text, line):
    with pytest.raises(EnkfError, match=f"line {line}: '.*' is not a number"):
        read_matrix(saved(tmp_path, text.replace("1.5", cell, 1)), "key")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no rows of numbers"),
        ("a,b\n", "no rows of numbers"),
        (BARE[:-8], "line 3"),
        ("x = 0.9 * x\n", "no rows of numbers"),
        ("1,,2\n3,,4\n", "line 1"),
    ],
)
def test_a_file_that_holds_no_whole_matrix_is_refused(tmp_path, text, message):
    with pytest.raises(EnkfError, match=message):
        read_matrix(saved(tmp_path, text), "key")


@pytest.mark.parametrize("rows", ["station", "sensor"])
@pytest.mark.parametrize("transposed", [False, True])
def test_the_samples_of_a_netcdf_file_may_lie_along_either_dimension(tmp_path, rows, transposed):
    E = xr.DataArray(np.arange(6.0).reshape(2, 3), {rows: ["north", "south"]}, [rows, "member"], name="E")
    (E.T if transposed else E).to_netcdf(tmp_path / "E.nc", encoding={"E": {"scale_factor": 0.5}})
    np.testing.assert_array_equal(read_matrix(tmp_path / "E.nc", "key"), E)


@pytest.mark.parametrize(
    ("values", "message"),
    [(np.ones(3), "shape"), ([[1, np.nan]], "missing"), ([[1j]], "real numbers"), ([[None]], "real numbers")],
)
def test_an_array_that_is_no_matrix_is_refused(tmp_path, values, message):
    np.save(tmp_path / "R.npy", values)
    with pytest.raises(EnkfError, match=message):
        read_matrix(tmp_path / "R.npy", "key")


def test_a_covariance_gives_errors_and_a_correlation_none(tmp_path):
    file = ErrorFile.of_matrix(saved(tmp_path, "4 3\n3 9\n"), "key")
    assert file.std.tolist() == [2, 3] and file.values.tolist() == [[1, 0.5], [0.5, 1]]
    assert ErrorFile.of_matrix(saved(tmp_path, "1 0.5\n0.5 1\n"), "key").std is None


def test_perturbations_stand_for_their_sample_covariance(tmp_path):
    samples = np.random.default_rng(1).normal(3, 2, (3, 8))
    np.savetxt(tmp_path / "E", samples)
    file = ErrorFile.of_perturbations(tmp_path / "E", "key")
    np.testing.assert_allclose(file.values @ file.values.T * np.outer(file.std, file.std), np.cov(samples))


def test_rows_go_to_observations_or_to_stations_in_the_order_first_listed():
    def rows(size, time, x):
        blank = np.zeros(len(x))
        records = Records(np.array(time), blank, blank, {"x": np.array(x, float)}, blank > 0)
        return ErrorFile("key", np.eye(size), None).rows_of(records)[0].tolist()

    assert rows(4, [1, 1, 2, 2], [7, 3, 3, 7]) == [0, 1, 2, 3]
    assert rows(2, [1, 1, 2, 2], [7, 3, 3, 7]) == [0, 1, 1, 0]
    with pytest.raises(EnkfError, match="4 observations at 2 stations"):
        rows(3, [1, 1, 2, 2], [7, 3, 3, 7])
    with pytest.raises(EnkfError, match="absent at its first time"):
        rows(2, [1, 2, 2], [7, 3, 7])
