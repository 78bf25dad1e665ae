"""A user's own function as the reader of a source's files."""

import json

import numpy as np
import pytest
from support.helpers import IDENTITY, enkf, run_in_process, write_config, write_members
from support.observed import CLOCK, UNDATED, at, reasons, state

from enkf_tasks import EnkfError
from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.observations.sources import read_source
from enkf_tasks.readers.user_reader import load_reader

LEVEL = state(name="level", units="m")
IMPORTS = "import datetime as dt, json\nimport numpy as np, pandas as pd\n"


def write_reader(folder, result, arguments="path", imports=""):
    """The function begins on line 3, and returns on line 4."""
    (folder / "logs.py").write_text(f"{IMPORTS}def read({arguments}):\n    return {result}\n{imports}")
    return "logs.py:read"


def returned(folder, result, clock=CLOCK, arguments="path", **options):
    """The records of a source whose reader returns `result`. Its file is neither NetCDF nor text."""
    (folder / "log").write_bytes(b"CDF\x01\0\0\0")
    name = write_reader(folder, result, arguments)
    config = SourceConfig(files="log", reader=name, variable="level", error=0.5, **options)
    readers = [load_reader(name, folder, "observations.a")]
    return read_source("observations.a", config, [folder / "log"], LEVEL, clock, True, readers)


def gauge_run(folder, result="json.loads(path.read_text())", imports="", **source):
    """Write two cycles of a model that changes nothing. The second observes 4 m, with an error of 0.5 m."""
    (folder / "log.json").write_text(json.dumps({"time": [2], "level [cm]": [400]}))
    reader = write_reader(folder, result, imports=imports)
    return write_config(
        folder,
        IDENTITY,
        cycles={"start": 0, "end": 2, "every": 1},
        state=["level"],
        ensemble=write_members(folder, {"level": ((), np.array([1.0, 2.0, 3.0]), {"units": "m"})}),
        observations={
            "a": {"files": "log.json", "reader": reader, "variable": "level", "error": 50} | source
        },
        analysis={"inflation": "none"},
    )


@pytest.mark.parametrize("reader", ["logs.py:read", "gauge_logs_module:read"])
def test_what_the_function_returns_is_assimilated(tmp_path, reader):
    config = gauge_run(tmp_path, reader=reader)
    (tmp_path / "gauge_logs_module.py").write_text((tmp_path / "logs.py").read_text())
    analysis = run_in_process(config).analysis["level"].values[-1]
    # The prior has a mean of 2 and a variance of 1, so the gain is 1 / (1 + 1/4).
    assert (analysis.mean(), analysis.var(ddof=1)) == pytest.approx((2 + 0.8 * 2, 1 - 0.8), rel=1e-12)


@pytest.mark.parametrize(
    ("result", "options"),
    [
        ("{'time': ['2020-01-02T06:00'], 'level': [1.5]}", {}),
        ("{'time': np.array(['2020-01-02T06'], 'M8[h]'), 'level': np.float32([1.5])}", {}),
        ("{'time': [dt.datetime(2020, 1, 2, 7)], 'level': [b'1.5']}", {"time_zone": "Europe/Berlin"}),
        ("{'time': pd.to_datetime(['2020-01-02 01:00']).tz_localize('America/New_York'), 'level': 1.5}", {}),
        ("{'date': pd.to_datetime(['2020-01-02']), 'time': [dt.time(6)], 'level [cm]': [150]}", {}),
        ("{'year': [2020], 'month': [1.0], 'day': [2], 'hour': [6], 'value': [150], 'unit': 'cm'}", {}),
        ("{'J': [2020], 'M': [1], 'T': [2], 'S': [6], 'level': [1.5]}", {"time_columns": list("JMTS")}),
        ("{'time': [1.25], 'level': [1.5]}", {"time_format": "days since 2020-01-01"}),
        ("{'time': ['02/01/20'], 'level': [1.5]}", {"time_format": "%d/%m/%y", "time_shift": "6 hours"}),
        (
            "pd.DataFrame({0: [1500]}, pd.to_datetime(['2020-01-02 06:00']))",
            {"columns": {"value": "0"}, "units": "mm"},
        ),
        (
            "pd.DataFrame({'id': 'A', 'time': ['2020-01-02 06:00'], 'level': 1.5}).set_index(['id', 'time'])",
            {"select": {"id": "A"}},
        ),
    ],
)
def test_an_observation_is_the_same_however_it_is_returned(tmp_path, result, options):
    records = returned(tmp_path, result, **options)
    assert records.time.tolist() == [at(2020, 1, 2, 6)]
    assert records.value == pytest.approx([1.5], rel=1e-12)


def test_numbers_come_through_exactly(tmp_path):
    numbers = np.random.default_rng(0).standard_normal(600) * 10.0 ** np.arange(-300, 300)
    values = [1.285, 963.0, *numbers.tolist()]
    records = returned(tmp_path, f"{{'time': np.arange(602) / 7, 'level': {values}}}", UNDATED)
    assert records.value.tolist() == values
    assert records.time.tolist() == [count / 7 for count in range(602)]


def test_rows_are_selected_flagged_and_found_missing(tmp_path):
    result = (
        "{'time': range(7), 'station': list('AAAAAAB'), 'qc': pd.array([1, 4, 1, 1, None, 1, 1]),"
        " 'level': np.ma.masked_equal([1, 2, 0, -999, 5, 60, 7], 0)}"
    )
    options = {"select": {"station": "A"}, "flags": {"qc": [1, ""]}, "missing": -999, "range": [0, 10]}
    records = returned(tmp_path, result, UNDATED, **options)
    assert reasons(records) == ["", "flagged", "missing", "missing", "", "out_of_range"]


def test_a_file_may_have_no_rows(tmp_path):
    assert len(returned(tmp_path, "{'time': [], 'level': []}").time) == 0


@pytest.mark.parametrize(
    ("result", "options", "message"),
    [
        ("1 / 0", {}, r"reader of 'a' failed on .*log: ZeroDivisionError.*logs.py, line 4: return 1 / 0"),
        ("(", {}, r"reader of 'a' failed to load: SyntaxError.*line 4"),
        ("{}", {"arguments": "path, site"}, r"cannot call read\(path\).*'site'.*logs.py, line 3"),
        ("None", {}, r"returned None for .*log\..*logs.py, line 3\nReturn a pandas DataFrame"),
        ("np.zeros((2, 2))", {}, "returned a value of type ndarray"),
        ("{'time': [1, 2], 'level': [1]}", {}, r"columns that make no table.*logs.py, line 3"),
        ("{'time': [1], 'level': np.ones((1, 2))}", {}, "columns that make no table"),
        ("{}", {}, "has no column 'value'"),
        ("{'time': ['2020'], 'values': [1]}", {}, r"no column 'value'. Did you mean 'values'.*logs.py:read"),
        ("{'time': '2020', 'level': [1, 'dry']}", {}, "row 2: 'dry' in column 'level' is not a number"),
        ("{'time': '2020', 'level': ['1,280']}", {}, "row 1: '1,280' in column 'level' is text with a comma"),
        (
            "{'time': pd.to_datetime(['2020']), 'level': 1}",
            {"time_format": "%Y"},
            "time_format would have no",
        ),
        (
            "{'time': pd.to_datetime(['2020'], utc=True), 'level': 1}",
            {"time_zone": "CET"},
            "time_zone would have no",
        ),
    ],
)
def test_a_faulty_function_or_result_is_refused(tmp_path, result, options, message):
    with pytest.raises(EnkfError, match=f"(?s){message}"):
        returned(tmp_path, result, **options)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"reader": "logs.py"}, "`reader` must name a file and a function, as in 'logs.py:read'"),
        ({"reader": "log.py:read"}, "observations.a.reader: no file matches 'log.py'"),
        ({"reader": "logs.py:reed"}, "logs.py has no function 'reed'. Did you mean 'read'"),
        ({"header": ["time", "level"]}, "`header` would have no effect"),
        ({"decimal": ","}, "`decimal` would have no effect"),
        ({"files": None, "synthetic": {}}, "`reader` would have no effect"),
    ],
)
def test_a_mistake_in_the_config_is_refused(tmp_path, source, message):
    with pytest.raises(EnkfError, match=message):
        run_in_process(gauge_run(tmp_path, **source))


def test_a_resumed_run_notices_an_edit_of_the_function(tmp_path):
    config = gauge_run(tmp_path)
    run_in_process(config)
    write_reader(tmp_path, "{'time': [2], 'level [cm]': [300]}")
    with pytest.raises(EnkfError, match=r"content of observations.a.reader has changed.*affects cycle 2"):
        run_in_process(config)
    analysis = run_in_process(config, redo_from="2").analysis["level"].values[-1]
    assert analysis.mean() == pytest.approx(2 + 0.8 * (3 - 2), rel=1e-12)


@pytest.mark.slow
def test_a_resumed_run_notices_an_edit_of_what_the_function_imports(tmp_path):
    (tmp_path / "gauge_datum.py").write_text("LEVEL = 400\n")
    config = gauge_run(tmp_path, "{'time': [2], 'level [cm]': [LEVEL]}", "from gauge_datum import LEVEL\n")
    run_in_process(config)
    (tmp_path / "gauge_datum.py").write_text("LEVEL = 300.0\n")
    printed = enkf("run", config, fails=True)
    assert "the content of observations.a.reader (gauge_datum.py) has changed" in printed
    assert "the observations have changed, which affects cycle 2" in printed
