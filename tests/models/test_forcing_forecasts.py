"""Ensembles of forcing, and forecasts of it by issue time and lead. The model shows what it gets."""

import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.helpers import BATCHED, run_in_process, write_config

from enkf_tasks import EnkfError
from enkf_tasks.report.summary import summarise

SHOW = (
    "def step(state, start, end):\n"
    "    return {'x': 0 * state['x'] + state['rain'].reshape(len(state['x']), -1)}\n"
)
# These take the record of the step's first day from the file, and the second by the position of its columns.
PROGRAMS = {
    "nc": "with netCDF4.Dataset(path) as f:\n"
    "    days = netCDF4.num2date(f['time'][:], f['time'].units)\n"
    "    rain = f['rain'][[day.strftime('%Y-%m-%d') for day in days].index(start[:10])]\n",
    "csv": "(rain,) = (float(line.split(',')[-1]) for line in open(path) if line.startswith(start[:10]))\n",
}
DAYS = pd.date_range("2001-01-01", periods=4)
CELLS = {"i": np.arange(2.0)}


def measured(days=2):
    return xr.DataArray(
        np.arange(days) + 0.5, {"time": pd.date_range("2001-01-01", periods=days)}, name="rain"
    )


def weather(issues=DAYS[1:3], leads=(0, 1), members=3):
    """The value tells the day of issue by its hundreds, the lead by its tens and the member by its units."""
    values = 100.0 * issues.day.values[:, None, None] + 10 * np.array(leads)[:, None] + np.arange(members)
    coordinates = {"issue": issues, "lead": pd.to_timedelta(leads, "D"), "member": np.arange(members)}
    return xr.DataArray(values, coordinates, name="rain")


def save(data, path):
    if path.suffix == ".nc":
        data.to_netcdf(path)
    else:
        table = data.to_dataframe().reset_index()
        if "lead" in table:
            table = table.assign(lead=table["lead"] / pd.Timedelta(hours=1)).rename(
                columns={"lead": "lead (h)"}
            )
        table.to_csv(path, index=False)
    return path.name


def experiment(folder, rain, program=None, **changes):
    xr.Dataset({"x": ("i", np.zeros(2))}, CELLS).to_netcdf(folder / "start.nc")
    config = {
        "cycles": {"start": "2001-01-01", "end": "2001-01-03", "every": "1 day"},
        "state": ["x"],
        "ensemble": {"size": 4, "first_guess": "start.nc"},
        "forcing": {"rain": rain},
        "extended_forecast": "2 days",
        "jobs": BATCHED,
    }
    if program:
        (folder / "show.py").write_text(
            f"import sys, netCDF4\npath, start = sys.argv[2:4]\n{PROGRAMS[program]}"
            "with netCDF4.Dataset(sys.argv[1], 'r+') as restart:\n    restart['x'][:] = rain\n"
        )
        line = f"{sys.executable} show.py {{input}} {{rain}} {{start}} {{end}} && cp {{input}} {{output}}"
        config |= {"model": {"command": line, "static": ["show.py"]}}
    config = {key: value for key, value in (config | changes).items() if value is not None}
    return write_config(folder, None if program else SHOW, **config)


def forecast_with(folder, forecasts, own=None, *, program=None, **keys):
    rain = {"file": own or save(measured(), folder / "rain.csv"), "forecast": {"files": forecasts} | keys}
    return run_in_process(experiment(folder, rain, program))


def shown(run):
    return run.extended_forecast["x"].isel(i=0).values


def notes(run):
    summary = summarise(run)
    return " ".join(summary["notes"] + summary.get("extended_forecast", {}).get("notes", []))


EXPECTED = weather().values[..., [0, 1, 2, 0]]
SLOW = pytest.mark.slow


@pytest.mark.parametrize(
    ("kind", "program"),
    [
        *((kind, None) for kind in ("nc", "csv", "field")),
        *(pytest.param(*pair, marks=SLOW) for pair in (("nc", "nc"), ("csv", "csv"), ("field", "nc"))),
    ],
)
def test_each_member_gets_its_own_forcing_in_turn(tmp_path, kind, program):
    rain = measured() + xr.DataArray([0, 10, 20], {"number": [0, 1, 2]})
    rain = (
        (rain + xr.DataArray([0, 100], CELLS)).transpose("number", "i", "time") if kind == "field" else rain
    )
    rain = rain.transpose("number", "time", ...) if program == "nc" else rain
    name = save(rain.rename("rain"), tmp_path / f"rain.{'csv' if kind == 'csv' else 'nc'}")
    run = run_in_process(experiment(tmp_path, name, program, extended_forecast=None, twin=True))
    expected = np.add.outer(np.add.outer([0.5, 1.5], [0, 10, 20, 0]), [0, 100 * (kind == "field")])
    np.testing.assert_array_equal(run.forecast["x"], expected)
    np.testing.assert_array_equal(run.truth["x"], expected[:, 2])
    assert "has 3 members, and the run's 4 take them in turn: member 4 has the first again" in notes(run)


def as_cfgrib(data):
    data = data.rename(issue="time", lead="step", member="number").transpose("number", ...)
    data["time"].attrs["standard_name"] = "forecast_reference_time"
    return data.assign_coords(valid_time=data["time"] + data["step"])


def by_valid_time(data):
    return data.assign_coords(valid_time=data["issue"] + data["lead"]).rename(lead="n").drop_vars("n")


FORMS = {
    "table": lambda folder: save(weather(), folder / "w.csv"),
    "table by valid time": lambda folder: (
        by_valid_time(weather())
        .to_dataframe()
        .droplevel("n")
        .rename(columns={"valid_time": "time"})
        .to_csv(folder / "w.csv")
        or "w.csv"
    ),
    "netcdf": lambda folder: save(weather(), folder / "w.nc"),
    "netcdf by valid time": lambda folder: save(by_valid_time(weather()), folder / "w.nc"),
    "cfgrib": lambda folder: save(as_cfgrib(weather()), folder / "w.nc"),
    "a file for each issue": lambda folder: [
        save(as_cfgrib(weather())[:, n], folder / f"w{n}.nc") for n in (1, 0)
    ],
}


@pytest.mark.parametrize("form", FORMS)
def test_forecasts_of_the_forcing_drive_the_forecasts_and_measurements_the_cycle(tmp_path, form):
    run = forecast_with(tmp_path, FORMS[form](tmp_path))
    np.testing.assert_array_equal(shown(run), EXPECTED)
    np.testing.assert_array_equal(run.forecast["x"][:, :, 0], [[0.5] * 4, [1.5] * 4])
    assert "hindcast" not in notes(run)


@SLOW
@pytest.mark.parametrize("own", ["nc", "csv"])
def test_a_program_gets_the_forecasts_in_the_form_of_its_own_file(tmp_path, own):
    forecasts = save(weather(), tmp_path / ("w.csv" if own == "nc" else "w.nc"))
    run = forecast_with(tmp_path, forecasts, save(measured(), tmp_path / f"rain.{own}"), program=own)
    np.testing.assert_array_equal(shown(run), EXPECTED)


def test_fields_are_turned_onto_the_grid_and_converted(tmp_path):
    across = xr.DataArray([0.0, 1000], CELLS)
    own = save((measured() + across).rename("rain").assign_attrs(units="mm"), tmp_path / "rain.nc")
    fields = ((weather() + across) / 1000).isel(i=[1, 0]).transpose("i", ...)
    fields[0, 1, 1, 2] = np.nan
    run = forecast_with(tmp_path, save(fields.rename("rain").assign_attrs(units="m"), tmp_path / "w.nc"), own)
    expected = EXPECTED[..., None] + [0, 1000]
    expected[1, 1] = np.nan
    np.testing.assert_allclose(run.extended_forecast["x"], expected)


def test_the_latest_issue_is_taken_and_never_a_later_one(tmp_path):
    run = forecast_with(tmp_path, save(weather(DAYS[[0, 3]], leads=(0, 1, 2)), tmp_path / "w.csv"))
    np.testing.assert_array_equal(shown(run)[..., 0], [[110, 120], [120, np.nan]])
    assert "too soon for 1 of the 2 extended forecasts, the first from 2001-01-03" in notes(run)


def test_leads_may_be_stamped_at_their_end_and_lie_further_apart_later(tmp_path):
    data = weather(leads=(0.25, 0.5, 0.75, 1, 1.5, 2))
    run = forecast_with(tmp_path, save(data, tmp_path / "w.nc"), stamped="end")
    np.testing.assert_allclose(shown(run)[..., 0], [[206.25, 217.5], [306.25, 317.5]])


@pytest.mark.parametrize("field", [False, True])
def test_a_hindcast_says_so_and_goes_as_far_as_the_forcing(tmp_path, field):
    rain = measured(5) + (xr.DataArray([0, 0], CELLS) if field else 0)
    rain[3] = np.nan
    run = run_in_process(experiment(tmp_path, save(rain.rename("rain"), tmp_path / "rain.nc")), report=True)
    np.testing.assert_array_equal(shown(run)[..., 0], [[1.5, 2.5], [2.5, np.nan]])
    assert "'rain' ends at 2001-01-04" in notes(run) and "is a hindcast" in notes(run)
    assert "hindcast" in xr.load_dataset(run.path / "forecasts.nc").attrs["enkf_forcing"]
    assert "is a hindcast" in (run.path / "report.html").read_text()


def test_new_weather_changes_neither_the_cycles_nor_what_was_issued(tmp_path):
    forecast_with(tmp_path, save(weather(DAYS[1:2], leads=(0,)), tmp_path / "w.csv"))
    run = forecast_with(tmp_path, save(weather() + 1000, tmp_path / "w.csv"))
    np.testing.assert_array_equal(shown(run)[..., 0], [[200, np.nan], [1300, 1310]])
    assert "had another length when issued" in notes(run)


@pytest.mark.parametrize(
    ("data", "name", "message"),
    [
        (weather(leads=(1, 2)), "w.csv", r"first lead in .* is not 0.*stamped"),
        (weather().assign_attrs(GRIB_stepType="accum"), "w.nc", "is accumulated"),
        (weather().assign_attrs(units="K"), "w.nc", "cannot be converted to the 'mm'"),
        (weather(DAYS[[1, 1]]), "w.nc", "two forecasts are issued at 2001-01-02"),
        (weather().assign_coords(member=[0, 1, 1]), "w.csv", "two records for member 1"),
        (
            weather().rename(lead="step").assign_coords(step=[0, 1]),
            "w.csv",
            r"without units. Set .*lead_units",
        ),
        (weather().rename(issue="when"), "w.csv", r"no column 'issue'.*\{issue: NAME\}"),
        (weather().rename(issue="when"), "w.nc", "needs an issue time"),
        (weather().expand_dims(CELLS), "w.nc", "does not have the cells of"),
    ],
)
def test_forecasts_that_leave_something_open_are_refused(tmp_path, data, name, message):
    own = save(measured().assign_attrs(units="mm"), tmp_path / "rain.nc")
    with pytest.raises(EnkfError, match=message):
        forecast_with(tmp_path, save(data, tmp_path / name), own)


def test_forecasts_are_not_taken_for_measured_forcing(tmp_path):
    with pytest.raises(
        EnkfError, match=r"holds forecasts, with their leads along 'step'.*forcing.rain.forecast"
    ):
        run_in_process(experiment(tmp_path, save(as_cfgrib(weather()), tmp_path / "w.nc")))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("year,month,day,rain\n2001,1,1,0\n2001,1,2,1\n", "that form cannot be continued"),
        ("time,wind,rain\n2001-01-01,3,0\n2001-01-02,4,1\n", "column 2 is no forcing"),
    ],
)
def test_a_table_that_cannot_be_continued_for_a_program_is_refused(tmp_path, text, message):
    (tmp_path / "rain.csv").write_text(text)
    with pytest.raises(EnkfError, match=message):
        forecast_with(tmp_path, save(weather(), tmp_path / "w.nc"), "rain.csv", program="csv")


def test_forcing_at_stations_in_another_order_is_refused(tmp_path):
    config = experiment(tmp_path, save(measured().expand_dims(station=["b", "a"]), tmp_path / "rain.nc"))
    xr.Dataset({"x": ("station", np.zeros(2))}, {"station": ["a", "b"]}).to_netcdf(tmp_path / "start.nc")
    with pytest.raises(EnkfError, match="the same in another order"):
        run_in_process(config)


def test_the_units_of_a_lead_may_be_in_capitals(tmp_path):
    table = tmp_path / save(weather(), tmp_path / "weather.csv")
    table.write_text(table.read_text().upper())
    np.testing.assert_array_equal(shown(forecast_with(tmp_path, table.name)), EXPECTED)
