"""The river example. Its README has the scores of all ten years, which take too long for a test."""

import runpy
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml
from support.helpers import enkf, run_in_process

from enkf_tasks import EnkfError, open_run
from enkf_tasks.cli.example import write_example

# A forecast from every day would take three times as long.
FEWER = "extended_forecast.every=3 days"


def efficiency(observed, forecast):
    return 1 - np.mean((observed - forecast) ** 2) / np.var(observed)


def assert_skill_at_every_lead(run):
    crps = run.skill.pivot(index="lead", columns="estimate", values="crps")
    assert crps.index.days.tolist() == list(range(1, 8))
    assert (crps["forecast"] < crps["persistence"]).all() and (crps["forecast"] < crps["free_run"]).all()


@pytest.mark.slow
def test_forecasts_beat_the_free_run_and_persistence(tmp_path, reference_data):
    enkf("example", "river", tmp_path)
    assert "3653 cycles" in enkf("check", tmp_path / "config.yaml")
    enkf("run", tmp_path / "config.yaml", "--set", "cycles.end=1981-01-01", "--set", FEWER)
    run = open_run(tmp_path / "results")
    assert_skill_at_every_lead(run)
    gauged = pd.read_csv(reference_data / "catchments/fulda_climate.csv", comment="#")["Q"].to_numpy()
    in_1980 = slice(365, 731)
    scores = {
        stage: efficiency(gauged[in_1980], getattr(run, stage)["discharge"][in_1980].mean("member").values)
        for stage in ("forecast", "free_run")
    }
    scores["persistence"] = efficiency(gauged[in_1980], gauged[364:730])
    assert scores["forecast"] > max(scores["free_run"], scores["persistence"])
    printed = runpy.run_path(str(tmp_path / "score.py"))["scores"](tmp_path / "results")
    assert printed.to_dict() == pytest.approx(scores)
    shutil.rmtree(tmp_path / "results")


@pytest.mark.slow
def test_forecasts_of_a_camels_basin_beat_them_too(tmp_path, reference_data):
    write_example("river", tmp_path, reference_data / "catchments/01022500_lump_cida_forcing_leap.txt")
    run = run_in_process(tmp_path / "config.yaml", "cycles.end=2001-01-01", FEWER)
    assert_skill_at_every_lead(run)
    assert run.stations["station"].tolist() == ["01022500"]
    shutil.rmtree(tmp_path / "results")


@pytest.mark.slow
def test_no_forecast_sees_the_discharge_that_it_is_scored_on(tmp_path, reference_data):
    table = pd.read_csv(reference_data / "catchments/fulda_climate.csv", comment="#")
    estimates = []
    for name in "ab":
        table.to_csv(tmp_path / "fulda_climate.csv", index=False)
        write_example("river", tmp_path / name, tmp_path / "fulda_climate.csv")
        run = run_in_process(tmp_path / name / "config.yaml", "cycles.end=1979-01-05", "free_run=false")
        estimates.append(run.observations.set_index("cycle").loc[[1, 2, 3, 4], ["value", "forecast"]])
        table.loc[2:, "Q"] *= 2
    same = estimates[0] == estimates[1]
    assert same["value"].tolist() == [True, True, False, False]
    assert same["forecast"].tolist() == [True, True, True, False]


def test_the_model_loses_no_water(tmp_path):
    write_example("river", tmp_path, None)
    step, random = runpy.run_path(str(tmp_path / "model.py"))["step"], np.random.default_rng(0)
    limits = {
        name: each["bounds"]
        for name, each in yaml.safe_load((tmp_path / "config.yaml").read_text())["parameters"].items()
    }
    limits |= {"snow": (0, 20), "soil": (0, 700), "quick": (0, 50), "slow": (0, 50)}
    limits |= {"rain": (0, 50), "temperature": (-5, 5), "evaporation": (0, 0)}
    before = {name: random.uniform(*each, 500) for name, each in limits.items()}
    before["channel"] = random.uniform(0, 3, (500, 6))
    after = step(before, None, None, area=864)

    def stored(state):
        return sum(state[name] for name in ("snow", "soil", "quick", "slow")) + state["channel"].sum(axis=1)

    # 1 mm a day from 864 km² is 10 m³/s.
    np.testing.assert_allclose(stored(after) + after["discharge"] / 10, stored(before) + before["rain"])
    assert all((values >= 0).all() for values in after.values())


@pytest.mark.parametrize(
    ("name", "area", "first_gauged", "third_day"),
    [
        ("hymod_input.csv", pytest.approx(1.783, rel=0.1), ("2013-01-01", 0.024418331), [0.585, 15]),
        ("01022500_lump_cida_forcing_leap.txt", 587.676, ("2000-01-01", 255 * 0.3048**3), [5.5, 4.075]),
        ("01022500_streamflow_qc.txt", 587.676, ("2000-01-01", 255 * 0.3048**3), [5.5, 4.075]),
    ],
)
def test_another_catchment_is_read_in_its_own_units(
    tmp_path, reference_data, name, area, first_gauged, third_day
):
    write_example("river", tmp_path, reference_data / "catchments" / name)
    assert yaml.safe_load((tmp_path / "config.yaml").read_text())["model"]["options"]["area"] == area
    day, discharge = pd.read_csv(tmp_path / "gauge.csv").iloc[0, :2]
    assert (day, discharge) == (first_gauged[0], pytest.approx(first_gauged[1], rel=1e-5))
    assert pd.read_csv(tmp_path / "weather.csv").loc[2, ["rain", "temperature"]].tolist() == third_day


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,rain,Q\n2020-01-01,1,1\n2020-01-02,1,1\n", "has only discharge, rain"),
        ("date,rain,T,Q\n2020-01-01,1,1,1\n2020-01-03,1,1,1\n", "lacks the weather of 2020-01-02"),
        ("date,rain,T,Q [kg]\n2020-01-01,1,1,1\n2020-01-02,1,1,1\n", "is in 'kg'. Give it in m3/s"),
        ("year,volume\n1871,1120\n", "has no column 'rain'.* needs a row for each day"),
    ],
)
def test_an_unfit_table_is_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(EnkfError, match=message):
        write_example("river", tmp_path / "river", tmp_path / "a.csv")
