"""Named stations: their scores, their figures and those by lead, and a page that has 5,000 of them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.browser import in_browser
from support.forecasting import linear, readings
from support.helpers import BATCHED, run_in_process, write_config

from enkf_tasks import EnkfError, figures

CYCLES, GROSS = 8, 7


def close(found, expected):
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=1e-9, atol=1e-12)


def lines(figure):
    return {line.get_label(): line.get_xydata() for line in figure.axes[0].lines}


def band(figure, number):
    """Return the lower and the upper edge of a band."""
    corners = pd.DataFrame(figure.axes[0].patches[number].get_path().vertices)
    return corners.groupby(0)[1].agg(["min", "max"]).to_numpy().T


@pytest.fixture(scope="module")
def gauged(tmp_path_factory):
    """A run with the gauges 007 and NA in the cells 0 and 2, and their readings. One is an outlier."""
    rows = readings(CYCLES) | {"station": np.tile(["007", "NA"], CYCLES)}
    rows["value"][GROSS] = 1000
    config = linear(tmp_path_factory.mktemp("gauged"), CYCLES, rows=rows, analysis={"outliers": 50})
    observed = np.where(rows["value"] < 1000, rows["value"], np.nan).reshape(CYCLES, 2)
    return run_in_process(config), observed


def test_the_scores_of_each_station_are_those_of_its_cell(gauged):
    run, observed = gauged
    assert run.stations[["source", "station", "count", "outliers"]].values.tolist() == [
        ["gauges", "007", CYCLES, 0],
        ["gauges", "NA", CYCLES - 1, 1],
    ]
    for (_, found), cell, y in zip(run.stations.iterrows(), (0, 2), observed.T, strict=True):
        scored, y = np.isfinite(y), y[np.isfinite(y)]
        members = {
            s: getattr(run, s)["x"].values[scored, :, cell] for s in ("free_run", "forecast", "analysis")
        }
        expected = {f"{s}_rmse": np.mean((y - A.mean(axis=1)) ** 2) ** 0.5 for s, A in members.items()}
        mean = members["forecast"].mean(axis=1)
        parts = np.array([np.corrcoef(y, mean)[0, 1], mean.std() / y.std(), mean.mean() / y.mean()])
        expected |= {
            "bias": np.mean(y - mean),
            "spread": members["forecast"].var(axis=1, ddof=1).mean() ** 0.5,
            "nse": 1 - np.mean((y - mean) ** 2) / y.var(),
            "kge": 1 - np.linalg.norm(parts - 1),
        }
        assert found.iloc[4:].to_dict() == pytest.approx(expected, rel=1e-9)


def test_a_run_without_names_has_no_stations(tmp_path):
    run = run_in_process(linear(tmp_path, 1, extended_forecast=None))
    assert run.stations.empty
    with pytest.raises(EnkfError, match="of a station, and the run has none"):
        figures.station_series(run)
    with pytest.raises(EnkfError, match="needs extended forecasts"):
        figures.crps_by_lead(run)


def test_a_stations_figure_has_its_observations_over_the_band_and_then_the_plume(gauged):
    run, observed = gauged
    figure, times = figures.station_series(run, "NA"), np.arange(1, CYCLES + 1)
    drawn, forecast = lines(figure), run.forecast["x"].values[..., 2]
    close(drawn["observed"], np.c_[times, observed[:, 1]][np.isfinite(observed[:, 1])])
    close(drawn["rejected"], [[4, 1000]])
    close(drawn["analysis"][:, 1], run.analysis["x"].values[..., 2].mean(axis=1))
    close(band(figure, 0), forecast.mean(axis=1) + np.outer([-1, 1], forecast.std(axis=1, ddof=1)))
    members = np.r_[run.analysis["x"].values[-1:, :, 2], run.extended_forecast["x"].values[-1, ..., 2]]
    close(drawn["its median"], np.c_[CYCLES + np.arange(4), np.median(members, axis=1)])
    close(band(figure, 1), np.quantile(members, [0.05, 0.95], axis=1))
    with pytest.raises(EnkfError, match=r"no station '07'.*007"):
        figures.station_series(run, "07")


def test_the_figures_by_lead_show_the_scores_of_the_members(gauged):
    run, observed = gauged
    last = pd.DataFrame(observed).ffill().to_numpy()[:, None]
    issued, free = (each["x"].values[..., [0, 2]] for each in (run.extended_forecast, run.free_run))
    crps, rmse, bias = (
        lines(f(run)) for f in (figures.crps_by_lead, figures.rmse_by_lead, figures.bias_by_lead)
    )
    for lead in (1, 2, 3):
        y = observed[lead:]
        estimates = {
            "forecast": issued[:-lead, lead - 1],
            "persistence": last[:-lead],
            "free run": free[lead:],
        }
        for label, A in estimates.items():
            apart = abs(A[:, None] - A[:, :, None]).mean(axis=(1, 2))
            close(crps[label][lead - 1], [lead, np.nanmean(abs(A - y[:, None]).mean(axis=1) - apart / 2)])
            close(rmse[label][lead - 1], [lead, np.nanmean((y - A.mean(axis=1)) ** 2) ** 0.5])
            close(bias[label][lead - 1], [lead, np.nanmean(y - A.mean(axis=1))])
        variance = estimates["forecast"].var(axis=1, ddof=1)[np.isfinite(y)]
        close(rmse["spread"][lead - 1], [lead, variance.mean() ** 0.5])


BROWSE = """
  const table = document.querySelector("#station-table"), chart = document.querySelector("#station-chart");
  const headings = [...table.tHead.rows[0].cells], rows = () => [...table.tBodies[0].rows];
  const sorted = (title) => {
    const heading = headings.find((each) => each.textContent == title);
    heading.querySelector("button").click();
    return rows().map((row) => [1, heading.cellIndex].map((i) => row.cells[i].textContent.trim()));
  };
  const drawn = () => ({
    caption: chart.querySelector("figcaption").textContent,
    dots: [...chart.querySelectorAll("circle")].map((dot) => dot.cy.baseVal.value),
    plume: chart.querySelectorAll("polyline")[1].points.length,
    ticks: [...chart.querySelectorAll("text[x='54']")]
      .map((text) => [+text.getAttribute("y") - 4, +text.textContent]),
  });
  const found = { up: sorted("bias"), down: sorted("bias") };
  rows()[0].click(), (found.clicked = drawn());
  found.names = sorted("Station").map(([name]) => name);
  const search = document.querySelector("#station-search");
  search.value = "W432", search.dispatchEvent(new Event("input")), (found.searched = drawn());
  found.left = rows().filter((row) => row.offsetHeight).length;
  return found;
"""


@pytest.mark.slow
def test_a_page_of_5000_stations_sorts_finds_and_draws_them(tmp_path):
    names, cycles = [f"w{number}" for number in range(5000)], 6
    xr.Dataset({"head": ("station", np.zeros(5000), {"units": "m"})}, {"station": names}).to_netcdf(
        tmp_path / "start.nc"
    )
    heads = pd.DataFrame(np.random.default_rng(0).normal(size=(cycles, 5000)), range(1, cycles + 1), names)
    heads.rename_axis("time").to_csv(tmp_path / "heads.csv")
    config = write_config(
        tmp_path,
        "def step(state, start, end):\n    return {'head': 0.9 * state['head']}\n",
        cycles={"start": 0, "end": cycles, "every": 1},
        state=["head"],
        ensemble={"size": 5, "first_guess": "start.nc", "perturb": {"head": {"std": 1}}},
        noise={"head": {"std": 1}},
        observations={"wells": {"files": "heads.csv", "variable": "head", "error": 2}},
        analysis={"outliers": "none"},
        extended_forecast={"length": 3, "every": 3},
        jobs=BATCHED,
    )
    run = run_in_process(config, report=True)
    assert (run.path / "report.html").stat().st_size < 10e6
    found = in_browser(run.path / "report.html", tmp_path, BROWSE)
    bias = (heads - run.forecast["head"].mean("member").values).mean()
    for way, sign in (("up", 1), ("down", -1)):
        listed, shown = np.array(found[way]).T
        assert sorted(listed) == sorted(names) and (sign * np.diff(shown.astype(float)) >= 0).all()
        np.testing.assert_allclose(shown.astype(float), bias[listed], rtol=0.005)
    assert found["names"] == names and found["left"] == 11
    for chart, name in ((found["clicked"], bias.idxmax()), (found["searched"], "w432")):
        assert chart["caption"] == f"wells at {name} (m)" and chart["plume"] == 4
        # The dots are read off the chart's own axis, and stored to within half of 1/254 of its 200 pixels.
        slope, start = np.polyfit(*np.array(chart["ticks"]).T, 1)
        np.testing.assert_allclose(
            start + slope * np.array(chart["dots"]), heads[name], atol=0.4 * abs(slope)
        )
