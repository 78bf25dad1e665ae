"""`enkf_tasks.figures` and `enkf report --figures`: what is drawn is what the run's own members give."""

import datetime as dt
import re
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.figure import Figure
from PIL import Image
from support import calibration, grid_kinds
from support.helpers import (
    BATCHED,
    CHECKOUT,
    IDENTITY,
    analyse,
    run_in_process,
    small_twin,
    snapshot,
    write_config,
    write_members,
    write_table,
)
from typer.testing import CliRunner

from enkf_tasks import EnkfError, figures
from enkf_tasks.cli.app import app
from enkf_tasks.cli.report import file_stem, write_report
from enkf_tasks.report.charts import Chart, Scale
from enkf_tasks.store.folder import RunFolder

STAGES = {"free run": "free_run", "forecast": "forecast", "analysis": "analysis", "reanalysis": "reanalysis"}


def close(found, expected):
    np.testing.assert_allclose(np.asarray(found, float), expected, rtol=1e-9, atol=1e-12)


def lines(figure):
    return {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}


def bars(figure):
    return np.array([path.vertices[1, 1] for path in figure.axes[0].collections[0].get_paths()])


def image(figure):
    return np.ma.filled(figure.axes[0].images[0].get_array(), np.nan)


def report(*arguments):
    return CliRunner().invoke(app, ["report", *map(str, arguments)], catch_exceptions=False).output


@pytest.fixture(scope="module")
def twin(tmp_path_factory):
    """A finished twin experiment on a grid, with every stage, two sources and a parameter."""
    sources = {
        "a": {"variable": "u", "error": 0.3, "synthetic": {"count": 24}},
        "b": {"variable": "u", "error": 0.1, "synthetic": {"count": 20}, "use": "verify"},
    }
    folder, parameters = tmp_path_factory.mktemp("twin"), {"k": {"mean": 1, "std": 0.1}}
    analysis = {"inflation": 1.05}
    config = small_twin(folder, observations=sources, parameters=parameters, analysis=analysis, jobs=BATCHED)
    return run_in_process(config, report=True)


@pytest.fixture(scope="module")
def gauged(tmp_path_factory):
    """A run with dates and no report yet, of a variable along an axis and of one that a gauge observes."""
    folder, generator = tmp_path_factory.mktemp("gauged"), np.random.default_rng(1)
    variables = {"h": (("x",), generator.normal(size=(6, 4))), "q": ((), generator.normal(size=6))}
    days = [f"2001-01-0{day}" for day in (2, 3, 4)]
    table = write_table(folder / "gauge.csv", time=days, value=[0.5, 0.25, 1.0])
    config = write_config(
        folder,
        IDENTITY,
        cycles={"start": "2001-01-01", "end": days[-1], "every": "1 day"},
        state=["h", "q"],
        ensemble=write_members(folder, variables, {"x": [30.0, 20, 10, 0]}),
        observations={"gauge": {"files": table, "variable": "q", "error": 0.5}},
        analysis={"inflation": "none"},
        jobs=BATCHED,
    )
    return run_in_process(config)


def test_the_errors_and_spreads_are_those_of_the_members(twin):
    errors, spreads = lines(figures.state_error(twin, "u")), lines(figures.state_spread(twin, "u"))
    for label, stage in STAGES.items():
        members = getattr(twin, stage)["u"]
        close(errors[label], ((members.mean("member") - twin.truth["u"]) ** 2).mean(["y", "x"]) ** 0.5)
        close(spreads[label], members.var("member", ddof=1).mean(["y", "x"]) ** 0.5)
    close(errors["analysis spread"], spreads["analysis"])


@pytest.mark.parametrize("source", ["a", "b"])
def test_a_sources_scores_are_those_of_its_rows(twin, source):
    rows = twin.observations.query("source == @source and status in ('assimilated', 'verified')")
    rmse, bias = lines(figures.rmse(twin, source)), lines(figures.bias(twin, source))
    for label, stage in STAGES.items():
        misfit = rows["value"] - rows[stage]
        close(rmse[label], (misfit**2).groupby(rows.time).mean() ** 0.5)
        close(bias[label], misfit.groupby(rows.time).mean())
    counts = twin.diagnostics["rank_histogram"].sel(source=source).sum("time")
    close(bars(figures.rank_histogram(twin, source)), counts * 6 / len(rows))


def test_the_other_statistics_are_those_of_the_diagnostics(twin):
    stored, of_a = twin.diagnostics, twin.diagnostics.sel(source="a")
    close(lines(figures.crps(twin, "a"))["analysis"], of_a["analysis_crps"])
    close(lines(figures.innovation_ratio(twin, "a"))["ratio"], of_a["innovation_ratio"])
    implied = lines(figures.desroziers(twin, "a"))
    close(implied["observation error"] ** 2, of_a["implied_observation_variance"])
    close(implied["as stated"], 0.3)
    close(lines(figures.inflation(twin))["mean over observed places"], 1.05)
    close(lines(figures.degrees_of_freedom(twin))["a"], of_a["signal_freedom"])
    close(lines(figures.log_likelihood(twin))["log-likelihood"], stored["log_likelihood"] / of_a["count"])
    close(lines(figures.singular_values(twin))["cycle 3"], stored["singular_values"][-1])
    close(
        lines(figures.effective_rank(twin))["effective rank"],
        1 / (stored["singular_values"] ** 4).sum("mode"),
    )
    close(bars(figures.row_sums(twin)), stored["row_sums"][-1])
    close(lines(figures.row_sum_spread(twin))["row sum spread"], stored["row_sum_spread"])


@pytest.mark.parametrize(("time", "row"), [(None, 2), (1, 0)])
def test_a_map_shows_each_cell_where_it_is(twin, time, row):
    analysis, truth = twin.analysis["u"][row], twin.truth["u"][row]
    expected = {
        "mean": analysis.mean("member"),
        "spread": analysis.std("member", ddof=1),
        "increment": (analysis - twin.forecast["u"][row]).mean("member"),
        "truth": truth,
        "error": analysis.mean("member") - truth,
    }
    for quantity, values in expected.items():
        figure = figures.field_map(twin, "u", quantity, time=time)
        close(image(figure), values)
        drawn = figure.axes[0].images[0]
        assert drawn.origin == "lower" and list(drawn.get_extent()) == [-0.5, 7.5, -0.5, 5.5]


def test_the_observations_are_drawn_with_their_normalised_innovations(twin):
    assimilated, withheld, _ = figures.observation_map(twin, "u", time=2).axes[0].collections
    for markers, status in [(assimilated, "assimilated"), (withheld, "verified")]:
        rows = twin.observations.query(f"time == 2 and status == '{status}'")
        close(markers.get_offsets(), rows[["x", "y"]])
        close(markers.get_array(), (rows.value - rows.forecast) / np.hypot(rows.error, rows.forecast_spread))


def test_a_parameter_is_shown_from_its_start(twin):
    drawn = lines(figures.time_series(twin, "k"))
    close(drawn["analysis"], [twin.initial["k"].mean(), *twin.analysis["k"].mean("member")])


def test_an_unfinished_run_has_its_figures_and_is_left_as_it_was(gauged):
    before, mean = snapshot(gauged.path), gauged.analysis.mean("member").sortby("x")
    close(image(figures.hovmoller(gauged, "h")), mean["h"].T)
    close(lines(figures.time_series(gauged, "q"))["analysis"], mean["q"])
    close(lines(figures.observed_series(gauged))["observed"], [0.5, 0.25, 1])
    for time in ("2001-01-03", dt.datetime(2001, 1, 3), mean.time[1], pd.Timestamp("2001-01-03")):
        axes = figures.profile(gauged, "h", time=time).axes[0]
        close(axes.lines[-1].get_xydata(), np.c_[mean.x, mean["h"][1]])
    spread = gauged.analysis["h"][1].std("member", ddof=1).sortby("x")
    close(axes.patches[0].get_xy()[:4, 1], mean["h"][1] - spread)
    assert snapshot(gauged.path) == before


@pytest.mark.slow
def test_a_mesh_across_the_date_line_has_each_value_at_its_position(tmp_path):
    kind = grid_kinds.curvilinear()
    start = np.arange(80.0).reshape(8, 10)
    start[0, 0] = np.nan
    kind.dataset(start).to_netcdf(tmp_path / "start.nc")
    ensemble = {"size": 3, "first_guess": "start.nc", "perturb": {"v": {"std": 0.1}}}
    cycles = {"start": 0, "end": 1, "every": 1}
    config = write_config(tmp_path, IDENTITY, cycles=cycles, state=["v"], ensemble=ensemble, jobs=BATCHED)
    run = run_in_process(config)
    figure, mean = figures.field_map(run), run.analysis["v"][0].mean("member").values
    pixels, (west, east, south, north) = image(figure), figure.axes[0].images[0].get_extent()
    row = (kind.lat - south) / (north - south) * pixels.shape[0]
    column = (kind.lon - west) % 360 / (east - west) * pixels.shape[1]
    close(pixels[row.astype(int), column.astype(int)][1:-1, 1:-1], mean[1:-1, 1:-1])
    report(config, "--figures", tmp_path / "figures")
    table = pd.read_csv(tmp_path / "figures/field_map-mean-v.csv").dropna()
    close(table, np.c_[kind.lat.ravel(), grid_kinds.wrapped(kind.lon).ravel(), mean.ravel()][1:])
    written = (tmp_path / "figures/field_map-mean-v.pdf").read_bytes()
    assert written.startswith(b"%PDF") and b"CreationDate" not in written
    with pytest.raises(EnkfError, match="needs assimilated observations"):
        figures.log_likelihood(run)
    with pytest.raises(EnkfError, match="No observation of 'v'"):
        figures.observation_map(run)


@pytest.mark.parametrize(
    ("run", "call", "message"),
    [
        ("twin", lambda run: figures.rmse(run), "more than one source. Name one of 'a' and 'b'"),
        ("twin", lambda run: figures.rmse(run, "c"), "no source 'c'. Choose from: a, b"),
        ("twin", lambda run: figures.field_map(run, "U"), "no variable 'U'. Did you mean 'u'"),
        ("twin", lambda run: figures.field_map(run, "u", "sprad"), "Did you mean 'spread'"),
        ("twin", lambda run: figures.field_map(run, "u", time=1.2), "from 1 to 3, and the nearest ends at 1"),
        ("twin", lambda run: figures.field_map(run, "u", time="2001-01-01"), "not a number"),
        ("twin", lambda run: figures.field_map(run, "k"), "'k' is a single value.* Use `time_series`"),
        ("twin", lambda run: figures.profile(run, "u"), "Use `field_map`"),
        ("twin", lambda run: figures.observed_series(run, "b"), "up to 20 observations in a cycle"),
        ("twin", lambda run: figures.desroziers(run, "b"), "those of 'b' were not"),
        ("twin", lambda run: figures.inflation(run.path), "needs an opened run"),
        ("gauged", lambda run: figures.state_error(run, "h"), "only in a twin experiment"),
        ("gauged", lambda run: figures.hovmoller(run, "h", "truth"), "Only a twin experiment"),
        ("gauged", lambda run: figures.profile(run, "h", time=2), "not a date"),
        ("gauged", lambda run: figures.inflation(run), "was 1 in every cycle"),
    ],
)
def test_a_figure_that_cannot_be_had_says_why(request, run, call, message):
    with pytest.raises(EnkfError, match=message):
        call(request.getfixturevalue(run))


def test_a_single_analysis_has_no_figures(tmp_path):
    members = write_members(tmp_path, {"q": (("x",), np.eye(3))})
    source = {"files": write_table(tmp_path / "a.csv", x=[1], value=[1.0]), "variable": "q", "error": 1}
    run = analyse(write_config(tmp_path, state=["q"], ensemble=members, observations={"a": source}))
    with pytest.raises(EnkfError, match="holds one analysis"):
        figures.rank_histogram(run)


@pytest.mark.slow
def test_the_files_are_the_functions_figures_with_the_runs_own_numbers(twin, gauged, tmp_path):
    written = set()
    for run in (twin, gauged):
        copy = shutil.copytree(run.path.parent, tmp_path / run.path.parent.name)
        printed = report(copy / "config.yaml", "--figures", target := copy / "figures", "--format", "png")
        stems = {path.stem for path in target.glob("*.png")}
        assert f"Its {len(stems)} figures" in printed
        assert {path.name for path in target.iterdir()} == {f"{s}.{e}" for s in stems for e in ("png", "csv")}
        written |= {stem.split("-")[0] for stem in stems}
        shutil.copytree(target, tmp_path / "all", dirs_exist_ok=True)
    forecasting = ["smoother=null", "cycles.every=2", "extended_forecast={length: 2}", "output=issued"]
    for assignments in ([], forecasting):
        run = run_in_process(calibration.lines(tmp_path), *assignments)
        write_report(RunFolder(run.path), run.path / "figures", "png")
        written |= {path.stem.split("-")[0] for path in run.path.glob("figures/*.png")}
    assert written == set(figures.__all__)

    figure = figures.rmse(twin, "b")
    assert isinstance(figure, Figure)
    figure.savefig(tmp_path / "own.png", dpi=200)
    np.testing.assert_array_equal(*map(Image.open, (tmp_path / "own.png", tmp_path / "all/rmse-b.png")))

    def table(stem):
        return pd.read_csv(tmp_path / f"all/{stem}.csv")

    rmse = table("rmse-b")
    assert list(rmse) == ["time", "first cycle", "last cycle", *STAGES, "expected"]
    close(rmse[["time", "forecast"]], np.c_[1:4, twin.diagnostics["forecast_rmse"].sel(source="b")])
    error = table("field_map-error-u").set_index(["y", "x"])["u error"].to_xarray()
    close(error, twin.analysis["u"][-1].mean("member") - twin.truth["u"][-1])
    assert table("rank_histogram-b")["count"].sum() == 60
    rows = twin.observations.query("time == 3 and status in ('assimilated', 'verified', 'outlier')")
    close(table("observation_map-u")[["y", "x"]], rows[["y", "x"]])
    mean = table("hovmoller-mean-h").astype({"time": "datetime64[us]"}).set_index(["time", "x"])["h mean"]
    xr.testing.assert_allclose(mean.to_xarray().sortby("x"), gauged.analysis["h"].mean("member").sortby("x"))
    assert table("observed_series-gauge")[["time", "observed"]].values[0].tolist() == [
        "2001-01-02T00:00:00",
        0.5,
    ]


def test_awkward_names_get_files_of_their_own():
    stems = []
    for subject in ("$a{$", "/a/_", "_A__", "höhe", ""):
        chart = Chart(name="rmse", title="", x=Scale(0, 1), subject=subject)
        stems.append(file_stem(chart, {stem.casefold() for stem in stems}))
    assert stems == ["rmse-_a__", "rmse-_a__-2", "rmse-_A__-3", "rmse-höhe", "rmse"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--format png", "--figures DIR"),
        ("--figures new --format gif", "cannot be written as 'gif'"),
        ("--figures gauge.csv", "is a file"),
        pytest.param("--figures .", "state_spread-h.csv exists, and belongs to no", marks=pytest.mark.slow),
    ],
)
def test_a_mistaken_option_is_named_and_no_file_of_the_users_changes(
    gauged, tmp_path, monkeypatch, arguments, message
):
    monkeypatch.chdir(shutil.copytree(gauged.path.parent, tmp_path / "copy"))
    (own := tmp_path / "copy/state_spread-h.csv").write_text("mine")
    with pytest.raises(EnkfError, match=message):
        report("config.yaml", *arguments.split())
    assert own.read_text() == "mine" and not (tmp_path / "copy/new").exists()


def test_the_manual_lists_every_figure():
    manual = (CHECKOUT / "docs/report.md").read_text()
    assert set(re.findall(r"(?m)^\| `(\w+)\(run", manual)) == set(figures.__all__)
