"""Predicting observations from a command model's history files."""

from contextlib import nullcontext

import cftime
import netCDF4
import numpy as np
import pytest
from support.external import experiment
from support.helpers import run_in_process, write_table

from enkf_tasks import EnkfError
from enkf_tasks.clock import EVERYDAY_CALENDAR, Clock, Duration
from enkf_tasks.models.history import _times

HISTORY = """
import shutil, sys, netCDF4, numpy as np
shutil.copy("input.nc", "output.nc")
hours = np.array([6, 12, 18, 24.0])
with netCDF4.Dataset("input.nc") as file, netCDF4.Dataset("his_1.nc", "w") as history:
    history.createDimension("x", 5), history.createDimension("t", None)
    history.createVariable("ocean_time", "f8", "t")[:] = eval(sys.argv[1])
    history["ocean_time"].units = sys.argv[2]
    history.createVariable("u", "f8", ("x", "t"))[:] = file["u"][:][:, None] + [1, 4, 2, 0]
"""


def with_history(folder, times):
    model = {
        "command": f"python m.py {times}",
        "input": "input.nc",
        "output": "output.nc",
        "history": "his_*",
    }
    cycles = {"start": "2020-01-01", "end": "2020-01-03", "every": "1 day"}
    sources = {
        how: {"files": "o.csv", "variable": "u", "error": 1, "use": "verify", "compare": how}
        for how in ("at_time", "window_mean")
    }
    config = experiment(folder, model, cycles=cycles, observations=sources)
    write_table(
        folder / "o.csv", time=["2020-01-01T03:00", "2020-01-02T12:00", "2020-01-02T15:00"], x=1, value=0
    )
    (folder / "m.py").write_text(HISTORY)
    return config


@pytest.mark.slow
@pytest.mark.parametrize("times", ["hours 'hours since {start}'", "hours/24+{cycle}-1 days", "hours*3600 s"])
def test_observations_inside_the_window_are_predicted_from_the_history(tmp_path, times):
    run = run_in_process(with_history(tmp_path, times))
    above = (run.observations["forecast"] - float(run.initial["u"][:, 1].mean())).groupby(
        run.observations["source"]
    )
    np.testing.assert_allclose(above.get_group("at_time"), [0.5, 4, 3])
    np.testing.assert_allclose(above.get_group("window_mean"), (1 + 4 + 2) / 4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "units", "message"),
    [
        ("4, 3, 2, 1, 0", "cm", None),
        ("1, 2, 3, 4, 5", "m", "other values of 'east'"),
        ("0, 1, 2, 3, 4", "kg", "cannot be converted"),
    ],
)
def test_a_history_is_read_by_its_coordinates_and_units(tmp_path, x, units, message):
    config = with_history(tmp_path, "hours 'hours since {start}'")
    more = f"""    history["u"][:] = 100 * history["u"][::-1]
    history["u"].units = "{units}"
    history.createVariable("east", "f4", "x")[:] = [{x}]
    history["east"].axis = "X"
"""
    (tmp_path / "m.py").write_text(HISTORY + more)
    with pytest.raises(EnkfError, match=message) if message else nullcontext():
        run = run_in_process(config, "state={u: {units: m}}")
        at_time = run.observations.query("source == 'at_time'")["forecast"]
        np.testing.assert_allclose(at_time - float(run.initial["u"][:, 1].mean()), [0.5, 4, 3])


def test_a_history_of_another_time_is_refused(tmp_path):
    with pytest.raises(EnkfError, match="has no record after 2020-01-01 and up to 2020-01-02"):
        run_in_process(with_history(tmp_path, "hours 'hours since 1900-01-01'"))


@pytest.mark.slow
def test_units_that_the_config_corrects_are_corrected_in_the_history_too(tmp_path):
    config = with_history(tmp_path, "hours 'hours since {start}'")
    (tmp_path / "m.py").write_text(HISTORY + '    history["u"].units = "K"\n')
    with netCDF4.Dataset(tmp_path / "start.nc", "r+") as start:
        start["u"].units = "K"
    run = run_in_process(config, "state={u: {units: degC}}")
    assert run.observations["forecast"].max() == pytest.approx(float(run.initial["u"][:, 1].mean()) + 4)


def days_read(path, dates, origin, calendar, named, start, run_calendar=EVERYDAY_CALENDAR):
    """Write dates as numbers in one calendar, name another, and read them in a step of ten days."""
    clock, units = Clock(start, Duration(864000), 1, run_calendar), f"days since {origin}"
    with netCDF4.Dataset(path, "w") as file:
        time = file.createVariable("time", "f8", file.createDimension("time", len(dates)))
        time[:] = cftime.date2num([cftime.datetime(*each, calendar=calendar) for each in dates], units)
        time.setncatts({"units": units} | ({"calendar": named} if named else {}))
        return (_times(file, time, clock, 0, 864000) / 86400).tolist()


@pytest.mark.parametrize(
    ("origin", "calendar", "named", "run_calendar"),
    [
        ("2000-01-01", "noleap", "noleap", EVERYDAY_CALENDAR),
        ("2000-01-01", "360_day", "THIRTY_DAY_MONTHS", EVERYDAY_CALENDAR),
        ("1800-01-01", "julian", "JULIAN", EVERYDAY_CALENDAR),
        ("0001-01-01", "standard", "standard", EVERYDAY_CALENDAR),
        ("0001-01-01", "standard", None, EVERYDAY_CALENDAR),
        ("0001-01-01", EVERYDAY_CALENDAR, None, EVERYDAY_CALENDAR),
        ("0001-01-01", EVERYDAY_CALENDAR, "gregorian", EVERYDAY_CALENDAR),
        ("2000-01-01", "standard", "standard", "noleap"),
        ("2000-01-01", "noleap", None, "noleap"),
        ("2000-01-01", "360_day", "360.0 days in every year", "360_day"),
    ],
)
def test_a_history_is_dated_in_its_own_calendar(tmp_path, origin, calendar, named, run_calendar):
    dates = [(2020, 6, day) for day in range(2, 12)]
    days = days_read(tmp_path / "h.nc", dates, origin, calendar, named, "2020-06-01", run_calendar)
    assert days == list(range(1, 11))


def test_a_date_that_the_run_cannot_have_is_refused(tmp_path):
    dates = [(2020, 2, 28), (2020, 2, 30)]
    with pytest.raises(EnkfError, match=r"Set cycles.calendar to the model's calendar"):
        days_read(tmp_path / "h.nc", dates, "2000-01-01", "360_day", "360_day", "2020-02-25")
