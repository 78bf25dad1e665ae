"""Which record of a restart file is the state, and whether it is that for the end of the model's run."""

from contextlib import nullcontext

import netCDF4
import numpy as np
import pytest
from support.external import experiment
from support.helpers import run_in_process, write_table

from enkf_tasks import EnkfError
from enkf_tasks.clock import EVERYDAY_CALENDAR, Clock, Duration
from enkf_tasks.config.load import load_config
from enkf_tasks.ensemble.restarts import check_restart_time, read_restart, write_restart
from enkf_tasks.plan import DimensionCut, MemberFile, VariableInFile
from enkf_tasks.planning.experiment import plan_experiment

DAY = 86400
CLOCK = Clock("2020-01-01", Duration(DAY), 9, EVERYDAY_CALENDAR)
HOURS = "hours since 2020-01-01"


@pytest.fixture(scope="module")
def variables(tmp_path_factory):
    config = experiment(tmp_path_factory.mktemp("plan"), {"command": "cp {input} {output}"})
    return plan_experiment(load_config(config), cycling=True).variables


def restart(path, times, units=HOURS, select=-1, dtype="f8", **attributes):
    """Write a record for each of the times, or one field and a scalar time. A record holds its own index."""
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("x", 5)
        records = (file.createDimension("ocean_time", None).name,) if np.ndim(times) else ()
        time = file.createVariable("ocean_time" if records else "time", dtype, records)
        time[...] = times
        time.setncatts({"units": units, **attributes})
        file.createVariable("dstart", "f8").units = HOURS
        file["dstart"][...] = 0
        indices = np.arange(np.size(times)).reshape(np.shape(times))
        file.createVariable("u", "f8", (*records, "x"))[:] = indices[..., None] + np.zeros(5)
    cuts = (DimensionCut("ocean_time", index=select),)
    return MemberFile(str(path), stored=(VariableInFile("u", "u"),), cuts=cuts)


@pytest.mark.parametrize(
    ("times", "select", "record"),
    [
        ([24, 16], -1, 0),
        ([24, 8, 16], -2, 2),
        ([24, 16], 1, 1),
        ([8, 16], -1, 1),
        ([0, 0, 0], -1, 2),
        ([24, np.nan], -1, 1),
    ],
)
def test_the_state_is_read_from_the_latest_record_and_put_back_there(
    tmp_path, variables, times, select, record
):
    file, state = restart(tmp_path / "a.nc", times, select=select), {"u": np.full((1, 5), 9.0)}
    assert (read_restart(file, variables, state)["u"] == record).all()
    write_restart(file, [tmp_path / "b.nc"], variables, state)
    with netCDF4.Dataset(tmp_path / "b.nc") as written:
        assert written["u"][:, 0].tolist() == [9 if i == record else i for i in range(len(times))]


# The model is to run from hour 48 to hour 72.
@pytest.mark.parametrize(
    ("before", "after", "options", "message"),
    [
        ([48], [72, 64], {}, None),
        ([48], [72.1], {}, None),
        ([48], [60], {}, "dated 2020-01-03T12:00:00, so the model did not reach 2020-01-04"),
        (48, 60, {}, "did not reach"),
        ([48], [80, 72], {}, "ran past 2020-01-04"),
        ([48], [48, 72], {"select": 0}, "another record is that for 2020-01-04"),
        ([48, 72], [48, 72], {"select": 0}, None),
        ([48], [48], {}, None),
        ([48], [24], {}, None),
        ([0], [60], {}, None),
        ([24], [48], {}, None),
        ([48], [60], {"units": "hours"}, None),
        ([48], [60], {"units": "hours since initialization"}, None),
        ([48], [60], {"bounds": "time_bounds"}, None),
        ([7302], [7302.5], {"units": "days since 2000-01-01", "calendar": "NOLEAP"}, "did not reach"),
        ([7302], [7303], {"units": "days since 2000-01-01", "calendar": "NOLEAP"}, None),
        # In single precision these numbers are over an hour apart.
        ([737426 * DAY], [737427 * DAY], {"units": "seconds since 0001-01-01", "dtype": "f4"}, None),
    ],
)
def test_a_restart_is_refused_only_if_its_time_is_certainly_wrong(
    tmp_path, variables, before, after, options, message
):
    old, new = restart(tmp_path / "a.nc", before, **options), restart(tmp_path / "b.nc", after, **options)
    with pytest.raises(EnkfError, match=message) if message else nullcontext():
        check_restart_time(old, new, variables, CLOCK, 2 * DAY, 3 * DAY)


@pytest.mark.parametrize(
    ("hours", "origin", "message"),
    [(24, "2020-01-03", None), (6, "2020-01-03", "reach"), (6, "2031-01-01", None)],
)
def test_a_model_may_give_its_time_a_new_origin(tmp_path, variables, hours, origin, message):
    old, new = restart(tmp_path / "a.nc", [48]), restart(tmp_path / "b.nc", [hours], f"hours since {origin}")
    with pytest.raises(EnkfError, match=message) if message else nullcontext():
        check_restart_time(old, new, variables, CLOCK, 2 * DAY, 3 * DAY)


RECYCLING = """
import shutil, sys, netCDF4
shutil.copy(sys.argv[1], sys.argv[2])
with netCDF4.Dataset(sys.argv[2], "r+") as file:
    latest = file["ocean_time"][:].argmax()
    time, u = file["ocean_time"][latest], file["u"][latest]
    for step in range(1, int(sys.argv[3]) + 1):
        file["ocean_time"][(step - 1) % 2], file["u"][(step - 1) % 2] = time + 8 * step, u + step
"""


@pytest.mark.slow
def test_a_model_that_recycles_its_records_continues_from_the_analysis_and_must_reach_the_end(tmp_path):
    config = experiment(
        tmp_path,
        {"command": "python m.py {input} {output} {steps}", "options": {"steps": 3}, "retries": 0},
        cycles={"start": "2020-01-01", "end": "2020-01-03", "every": "1 day"},
        grid={"select": {"ocean_time": -1}},
    )
    restart(tmp_path / "start.nc", [0])
    write_table(tmp_path / "obs.csv", time=["2020-01-02"], x=[1], value=[4])
    (tmp_path / "m.py").write_text(RECYCLING)
    run = run_in_process(config)
    assert (run.analysis["u"][0] != run.forecast["u"][0]).all()
    np.testing.assert_array_equal(run.forecast["u"][0], run.initial["u"] + 3)
    np.testing.assert_array_equal(run.forecast["u"][1], run.analysis["u"][0] + 3)
    with pytest.raises(EnkfError, match=r"member 1 .* dated 2020-01-01T16:00:00, so the model did not reach"):
        run_in_process(config, "model.options.steps=2", "output=short")
