"""A model that reads files gets its own copies, with only the forced values perturbed."""

import gzip

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from support.helpers import assert_same_bits, run_in_process, snapshot, write_config

from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.driver.prepare import lock_and_prepare
from enkf_tasks.models.adapter import Adapter
from enkf_tasks.models.dynamics import Dynamics
from enkf_tasks.models.forcing_records import ForcingRecords
from enkf_tasks.plan import FORECAST
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.variables import read_variables

ADDITIVE, LOGNORMAL = {"std": 2}, {"kind": "lognormal", "std": 0.5}


class FileModel(Adapter):
    reads_files = True

    def advance(self, state, call):
        assert list(state) == ["v"]
        self.paths = call.write_forcing(self.folder)
        return state


def second_cycle(folder, forcing, grid=None):
    """Return the files of one member for the step from 2 to 4, and its noise."""
    grid = grid or {}
    zeros = np.zeros([len(each) for each in grid.values()])
    xr.Dataset({"v": (tuple(grid), zeros)}, grid).to_netcdf(folder / "start.nc")
    more = {"cycles": {"start": 0, "end": 4, "every": 2}, "ensemble": {"size": 3, "first_guess": "start.nc"}}
    file = load_config(
        write_config(folder, model={"command": "cp {input} {output}"}, state=["v"], forcing=forcing, **more)
    )
    plan, lock = lock_and_prepare(file)
    lock.release()
    results = RunFolder(file.output)
    model = FileModel(plan.model, plan.clock, read_variables(results.variables))
    model.folder = folder / "member"
    dynamics = Dynamics(model, results, plan, FORECAST)
    _, state = dynamics.run(
        dynamics.start({"v": zeros[None]}, range(2, 3), ()), range(2, 3), 2, folder / "model.log"
    )
    return model.paths, {name.removesuffix("_noise"): values[0] for name, values in state.items()}


def factor(q):
    return np.exp(np.sqrt(np.log(1.25)) * q) / np.sqrt(1.25)


@pytest.mark.parametrize(
    ("encoding", "form", "mark"),
    [
        ("utf-8-sig", "{},{},{},{}\r\n", "."),
        ("cp1252", '{}; "{}";"{}"; {}\n', ","),
        ("utf-16", "{}\t{}\t{}\t{}\n", "."),
        ("utf-8", "{} {} {} {}\n", "."),
    ],
)
def test_a_table_keeps_every_other_byte(tmp_path, encoding, form, mark):
    def text(rain, heat):
        numbers = [[str(value).replace(".", mark) for value in row] for row in zip(rain, heat, strict=True)]
        rows = [("time", "place", "rain", "heat"), *((t, "Kö", *row) for t, row in enumerate(numbers))]
        return ("# Wetter in °C\n" + "".join(form.format(*row) for row in rows)).encode(encoding)

    rain, heat = ["1.50", "2.50", "0.00", "4.50", "5.50"], ["1.50", "2.50", "0.00", "4.50", "5.50"]
    (tmp_path / "w.txt").write_bytes(text(rain, heat))
    forcing = {"rain": {"file": "w.txt", "noise": LOGNORMAL}, "heat": {"file": "w.txt", "noise": ADDITIVE}}
    paths, q = second_cycle(tmp_path, forcing)
    assert paths == dict.fromkeys(forcing, tmp_path / "member/w.txt")
    written = paths["rain"].read_bytes()
    rainfall = written.decode(encoding).splitlines()[5].replace('"', " ").replace(";", " ")
    rainfall = (rainfall.replace(",", ".") if mark == "," else rainfall.replace(",", " ")).split()[2]
    assert float(rainfall) == pytest.approx(4.5 * factor(q["rain"]), rel=1e-14)
    rain[3], heat[2:4] = rainfall, [2 * q["heat"], 4.5 + 2 * q["heat"]]
    assert written == text(rain, heat)


def test_fixed_columns_stay_where_they_are(tmp_path):
    lines = ["time    heat  n\n"] + [f"{t:4d}{t + 0.5:8.2f}  7\n" for t in range(5)]
    (tmp_path / "w.dat").write_text("".join(lines))
    paths, q = second_cycle(tmp_path, {"heat": {"file": "w.dat", "noise": ADDITIVE}})
    written = paths["heat"].read_text().splitlines(keepends=True)
    assert [line[:5] + line[12:] for line in written] == [line[:5] + line[12:] for line in lines]
    expected = np.arange(5) + 0.5 + 2 * q["heat"] * np.array([0, 0, 1, 1, 0])
    np.testing.assert_allclose([float(line[4:12]) for line in written[1:]], expected, atol=5e-5)


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_a_netcdf_file_keeps_its_format_its_packing_and_its_mask(tmp_path, form):
    grid = {"y": [0.0, 1], "x": [0.0, 1, 2]}
    rain = np.arange(30.0).reshape(3, 5, 2)
    rain[0, :, 0] = np.nan
    variables = {
        "rain": (("x", "time", "y"), rain),
        "heat": ("time", np.ones(5)),
        "sun": ("time", np.ones(5)),
    }
    data = xr.Dataset(variables, grid | {"y": [1.0, 0], "time": np.arange(5.0)}, {"title": "weather"})
    packed = {"rain": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}}
    data.to_netcdf(tmp_path / "w.nc", format=form, encoding=packed)
    forcing = {
        name: {"file": "w.nc", "noise": n}
        for name, n in {"rain": LOGNORMAL, "heat": ADDITIVE, "sun": None}.items()
    }
    paths, q = second_cycle(tmp_path, forcing, grid)
    data["rain"][:, 2:4] *= factor(xr.DataArray(q["rain"], grid).sel(y=data.y))
    data["heat"][2:4] += 2 * q["heat"]
    xr.testing.assert_allclose(xr.load_dataset(paths["sun"]), data, atol=0.005, rtol=0)
    with netCDF4.Dataset(paths["rain"]) as written:
        assert (written.data_model, written["rain"].dtype, written.title) == (form, "i2", "weather")


def test_no_attribute_rounds_the_noise_away_or_is_left_false(tmp_path):
    attributes = {"least_significant_digit": 0, "actual_range": [1.0, 1.0], "long_name": "heat"}
    xr.Dataset({"heat": ("time", np.ones(5), attributes)}, {"time": np.arange(5.0)}).to_netcdf(
        tmp_path / "w.nc"
    )
    paths, q = second_cycle(tmp_path, {"heat": {"file": "w.nc", "noise": ADDITIVE}})
    with netCDF4.Dataset(paths["heat"]) as written:
        np.testing.assert_allclose(written["heat"][2:4], 1 + 2 * q["heat"])
        assert written["heat"].ncattrs() == ["_FillValue", "long_name"]


def test_files_without_noise_are_linked_and_inputs_are_never_written_through_a_link(tmp_path):
    for name in ("in/a", "in/b", "member"):
        (tmp_path / name).mkdir(parents=True)
    for name in "ab":
        (tmp_path / "in" / name / "w.csv").write_text("time,value\n0,1\n2,1\n")
    (tmp_path / "member/w.csv").symlink_to(tmp_path / "in/a/w.csv")
    before = snapshot(tmp_path / "in")
    paths, _ = second_cycle(tmp_path, {"a": {"file": "in/a/w.csv", "noise": ADDITIVE}, "b": "in/b/w.csv"})
    assert snapshot(tmp_path / "in") == before and not paths["a"].is_symlink()
    assert paths["b"].name == "w.csv" and paths["b"].readlink() == tmp_path / "in/b/w.csv"


def test_what_cannot_be_perturbed_in_place_is_refused(tmp_path):
    (tmp_path / "w.csv").write_text("time,value\n0,1\n2,1\n")
    (tmp_path / "w.gz").write_bytes(gzip.compress((tmp_path / "w.csv").read_bytes()))
    with pytest.raises(EnkfError, match=r"(?s)Save it unzipped.*'b' and 'c' are the same values"):
        second_cycle(
            tmp_path,
            {
                name: {"file": file, "noise": ADDITIVE}
                for name, file in {"a": "w.gz", "b": "w.csv", "c": "w.csv"}.items()
            },
        )


PROGRAM = """
import sys, netCDF4
rows = [line.split() for line in open(sys.argv[2])]
with netCDF4.Dataset(sys.argv[1], "r+") as file:
    file["v"][...] += next(float(row[2]) for row in rows if sys.argv[3].startswith(row[0]))
"""


@pytest.mark.slow
def test_a_program_that_reads_the_file_gives_the_bits_of_a_function(tmp_path):
    xr.Dataset({"v": 0.0}).to_netcdf(tmp_path / "start.nc")
    (tmp_path / "w.txt").write_text("time rain\n2020-01-01 00:00 1.5\n2020-01-02 00:00 2.5\n")
    (tmp_path / "a.csv").write_text("time,value\n2020-01-02,2\n")
    (tmp_path / "add.py").write_text(PROGRAM)
    settings = {
        "cycles": {"start": "2020-01-01", "end": "2020-01-03", "every": "1 day"},
        "state": ["v"],
        "ensemble": {"size": 2, "first_guess": "start.nc"},
        "forcing": {"rain": {"file": "w.txt", "noise": LOGNORMAL | {"time": "2 days"}}},
        "observations": {"a": {"files": "a.csv", "variable": "v", "error": 0.5}},
    }
    code = "def step(state, start, end):\n    return {'v': state['v'] + state['rain']}\n"
    function = run_in_process(write_config(tmp_path, code, output="function", **settings))
    model = {"command": "python add.py {input} {rain} {start} && cp {input} {output}"}
    assert_same_bits(function, run_in_process(write_config(tmp_path, model=model, **settings)))


@given(st.lists(st.integers(1, 9), min_size=2, max_size=8), st.booleans(), st.data())
def test_the_shares_give_the_mean_of_steps_or_of_straight_lines(lengths, instants, data):
    edges = np.cumsum([0, *lengths]).astype(float)
    start = data.draw(st.integers(0, int(edges[-1]) - 1))
    end = data.draw(st.integers(start + 1, int(edges[-1])))
    begin, stop = (edges, edges) if instants else (edges[:-1], edges[1:])
    values, fine = np.sin(begin), np.arange(start, end) + 0.5
    expected = np.interp(fine, edges, values) if instants else values[np.searchsorted(edges, fine) - 1]
    used, weights = ForcingRecords(begin, stop, values, *np.empty((2, 0))).shares(start, end, 1e-9)
    assert values[used] @ weights == pytest.approx(expected.mean()) and (weights > 0).all()
