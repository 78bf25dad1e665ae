"""What the truth and withheld observations say of the analysis: its bands, its spread and its gain."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support.helpers import BATCHED, IDENTITY, run_in_process, write_config, write_table
from support.twins import linear

from enkf_tasks.cli.terminal import console, print_summary
from enkf_tasks.maths import scores
from enkf_tasks.report.summary import summarise
from enkf_tasks.report.wording import three_digits

WITHHELD = "observations.b.use=verify"


@pytest.mark.parametrize("too_large", [1, 2.5])
def test_the_coverage_is_that_of_the_members_with_the_errors_added(too_large):
    generator = np.random.default_rng(0)
    HA, error = 2 * generator.normal(size=(4000, 200)), np.full(4000, 1.5)
    y = too_large * 2.5 * generator.normal(size=4000)
    expected = [2 * stats.norm.cdf(stats.norm.ppf(0.5 + level / 2) / too_large) - 1 for level in (0.5, 0.9)]
    # Three standard errors of a share of 4,000.
    np.testing.assert_allclose(scores.coverage(y, HA, error, [0.5, 0.9]), expected, atol=0.024)


def test_the_bands_follow_members_that_are_skewed():
    HA = np.exp(stats.norm.ppf((np.arange(1000) + 0.5) / 1000))[None].repeat(4, axis=0)
    y = np.exp([-1.7, -1.6, 1.6, 1.7])
    assert scores.coverage(y, HA, np.full(4, 1e-6), [0.5, 0.9]) == [0, 0.5]


def test_a_healthy_run_says_how_often_its_bands_hold_and_quotes_the_ratio_of_its_table(tmp_path):
    run = run_in_process(linear(tmp_path, 1, cycles=30), WITHHELD)
    summary = summarise(run)
    withheld = run.observations.query("source == 'b'")
    members = run.analysis["x"].sel(time=withheld["time"].to_xarray(), i=withheld["i"].to_xarray())
    below = stats.norm.cdf(withheld["value"].to_numpy()[:, None], members.transpose(..., "member"), 0.5)
    held = np.mean(np.abs(below.mean(axis=1) - 0.5) <= 0.45)
    assert summary["sources"]["b"]["coverage_90"]["analysis"] == pytest.approx(held)
    assert "coverage_90" not in summary["sources"]["a"] and not summary["findings"]
    message = summary["verdict"]["message"]
    assert f"and {held:.0%} of the withheld source 'b'" in message
    assert f"ratio is {three_digits(summary['sources']['a']['innovation_ratio'])}," in message


def test_noise_that_is_too_smooth_makes_an_analysis_that_is_too_sure_and_gains_nothing(tmp_path):
    """The cells of the truth are independent, and those of the members are not. Each variance is right."""
    config = linear(tmp_path, 1, cycles=30, memory=0.0)
    generator = np.random.default_rng(1)
    for name in "ab":
        table = pd.read_csv(tmp_path / f"{name}.csv")
        table.assign(value=0.51 * generator.normal(size=len(table))).to_csv(
            tmp_path / f"{name}.csv", index=False
        )
    errors = ["observations.a.error=0.1", "observations.b.error=0.1", "analysis.outliers=none"]
    summary = summarise(run_in_process(config, WITHHELD, *errors))
    assert [each["code"] for each in summary["findings"]] == ["analysis_overconfident", "analysis_no_better"]
    assert summary["sources"]["b"]["coverage_90"]["analysis"] < 0.5
    with console.capture() as printed:
        print_summary(summary)
    assert "The analysis is too sure of itself" in printed.get() and "90% bands" in printed.get()


def test_a_parameter_whose_spread_is_only_its_floor_is_flagged(tmp_path):
    rows = write_table(tmp_path / "k.csv", time=[1, 2], value=[2.0, 2.0])
    config = write_config(
        tmp_path,
        IDENTITY,
        cycles={"start": 0, "end": 2, "every": 1},
        ensemble={"size": 10},
        parameters={"k": {"mean": 2, "std": 1, "transform": "log"}, "other": {"mean": 0, "std": 1}},
        observations={"k": {"files": rows, "variable": "k", "error": 0.01}},
        jobs=BATCHED,
    )
    run = run_in_process(config, report=True)
    flags = {name: each.get("spread_at_floor") for name, each in summarise(run)["parameters"].items()}
    assert flags == {"k": True, "other": None}
    assert "The spread of &#39;k&#39; is only the floor" in (run.path / "report.html").read_text()
