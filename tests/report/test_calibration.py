"""What the summary, the page and the figures say of a calibration."""

import json

import numpy as np
import pandas as pd
import pytest
from support.calibration import ERROR, LINES, lines, matrix, observed, operator
from support.helpers import run_in_process, small_twin

from enkf_tasks import EnkfError, figures
from enkf_tasks.cli.report import write_report
from enkf_tasks.cli.terminal import console, print_summary
from enkf_tasks.report.comparison import Entry, scores
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.summary import summarise
from enkf_tasks.store.folder import RunFolder


def codes(run):
    return [each["code"] for each in summarise(run)["findings"]]


def test_the_summary_has_the_misfit_of_each_run_and_the_posterior(tmp_path):
    run = run_in_process(lines(tmp_path), report=True)
    summary = json.loads((run.path / "summary.json").read_text())
    misfit = summary["calibration"]["misfit"]["gauges"]
    assert len(misfit["rmse"]) == 4 and misfit["in_errors"] == sorted(misfit["in_errors"], reverse=True)
    for at, members in {0: run.prior, -1: run.posterior}.items():
        residuals = observed()[:, None] - operator() @ matrix(members)
        assert misfit["rmse"][at] == pytest.approx(np.mean(residuals.mean(axis=1) ** 2) ** 0.5)
        assert misfit["in_errors"][at] == pytest.approx(
            np.median(np.mean(residuals**2, axis=0) ** 0.5) / ERROR
        )
    assert summary["parameters"]["a"]["final"]["mean"] == pytest.approx(float(run.posterior["a"].mean()))
    assert summary["verdict"]["headline"] == "The calibrated model fits its observations"
    table = pd.read_csv(run.path / "posterior.csv")
    assert table["member"].tolist() == list(range(1, 13))
    np.testing.assert_allclose(table[["a", "b"]].T, matrix(run.posterior), rtol=1e-13)


@pytest.mark.slow
def test_each_figure_of_a_calibration_is_on_the_page_and_in_a_file(tmp_path):
    run = run_in_process(lines(tmp_path), report=True)
    page = (run.path / "report.html").read_text()
    assert all(f'id="{name}"' in page for name in ("passes", "predictions", "stations", "parameters"))
    assert "level at north" in page and "implied error" not in page and "nalysis</th>" not in page
    write_report(RunFolder(run.path), tmp_path / "figures")
    drawn = pd.read_csv(tmp_path / "figures" / "prediction-level_east.csv")
    np.testing.assert_allclose(drawn["gauges"].dropna(), observed()[:4])
    outline = figures.prior_and_posterior(run, "b").axes[0].lines[1].get_xdata()
    assert (outline.min(), outline.max()) == (run.posterior["b"].min(), run.posterior["b"].max())
    (median,) = (line for line in figures.misfit_by_pass(run).axes[0].lines if line.get_label() == "gauges")
    assert list(median.get_ydata()) == summarise(run)["calibration"]["misfit"]["gauges"]["in_errors"]
    with pytest.raises(EnkfError, match=r"no predicted station 'nort'\. Did you mean 'north'"):
        figures.prediction(run, "nort")


def test_a_model_that_cannot_fit_is_a_finding(tmp_path):
    run = run_in_process(lines(tmp_path, LINES.replace("a - 2 * b + 0 * t", "0 * t + 0.01 * a - 1")))
    (finding,) = summarise(run)["findings"]
    assert finding["code"] == "poor_fit" and "More passes are unlikely to help" in finding["message"]


def test_a_posterior_that_misses_withheld_observations_is_too_narrow(tmp_path):
    config = lines(tmp_path)
    source = "observations.other={files: north.csv, output: level, error: 0.1, use: verify}"
    for name, value, expected in (("near", 9.7, []), ("far", 13.5, ["posterior_too_narrow"])):
        (tmp_path / "north.csv").write_text(f"time,north\n4,{value}\n")
        assert codes(run_in_process(config, source, f"output={name}", "analysis.outliers=none")) == expected


def test_the_ensemble_smoother_shows_its_posterior_and_says_that_its_fit_is_linearised(tmp_path):
    source = {"variable": "u", "error": 0.01, "synthetic": {"count": 40}}
    changes = {"cycles": {"start": 0, "end": 1}, "free_run": None, "observations": {"a": source}}
    parameters = {"k": {"mean": 1, "std": 1}}
    run = run_in_process(
        small_twin(tmp_path, smoother={"method": "es"}, parameters=parameters, **changes), report=True
    )
    summary, page = summarise(run), (run.path / "report.html").read_text()
    assert "Posterior mean" in page and "Prior mean" in page and "Analysis mean" not in page
    for quantity, stage in {"mean": run.reanalysis, "prior": run.forecast}.items():
        image = figures.field_map(run, "u", quantity).axes[0].images[0].get_array()
        np.testing.assert_allclose(image, stage["u"][-1].mean("member"), atol=1e-6)
    assert summary["sources"]["a"]["implied_observation_error"] is None
    assert np.isnan(run.diagnostics["implied_observation_variance"]).all()
    assert not any("many cycles" in each["message"] for each in summary["findings"])
    assert summary["parameters"]["k"]["final"]["mean"] == pytest.approx(float(run.posterior["k"].mean()))
    with console.capture() as printed:
        print_summary(summary)
    assert "its fit is linearised" in printed.get() and "its fit is linearised" in page


def test_a_comparison_of_calibrations_has_the_fit_and_the_spread_of_each_posterior(tmp_path):
    runs = [run_in_process(lines(tmp_path), f"seed={seed}", f"output=seed{seed}") for seed in (1, 2)]
    entries = [Entry("run", Evidence.read(RunFolder(run.path)), summarise(run), run.config) for run in runs]
    rows = {row.title: row for row in scores(entries)}
    spreads = [float(run.posterior["a"].std(ddof=1)) for run in runs]
    assert list(map(float, rows["a: posterior spread"].cells)) == pytest.approx(spreads, rel=0.01)
    assert not rows["gauges: posterior RMS error"].best and "a: analysis spread" not in rows
