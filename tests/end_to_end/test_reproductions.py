"""What must come out of each published experiment, at sizes smaller than those of docs/reproductions.md."""

import re
from importlib import import_module

import numpy as np
import pytest
from support.helpers import CHECKOUT, enkf, run_in_process

from enkf_tasks import open_run
from reproductions import (
    NAMES,
    advection,
    bias,
    convergence,
    five_members,
    lags,
    pipeline,
    red_noise,
    scores,
    scores_enkf_run,
    smoothers,
    square_roots,
    tapering,
)
from reproductions.twin import LORENZ63, LORENZ96, rms

slow = pytest.mark.slow


@pytest.fixture(autouse=True)
def without_snakemake(monkeypatch):
    monkeypatch.setattr(pipeline, "enkf_run", run_in_process)


def result(name, **sizes):
    """Also makes the table and the figure, which must not fail."""
    experiment = import_module(f"reproductions.{name}")
    found = experiment.run(**sizes)
    assert len({len(row) for row in experiment.table(found)}) == 1 and experiment.draw(found).axes
    return found


@pytest.mark.parametrize("name", NAMES)
def test_the_page_has_its_table_and_its_small_figure(name):
    page = (CHECKOUT / "docs/reproductions.md").read_text()
    assert re.search(rf"<!-- {name} -->\n\n\|", page) and f"(figures/{name}.png)" in page
    assert (CHECKOUT / f"docs/figures/{name}.png").stat().st_size < 80_000


@slow
@pytest.mark.parametrize("case", scores.PUBLISHED, ids=lambda case: f"{case.system.name} {case}")
def test_the_published_scores(case):
    # Single runs scatter by 0.005 on Lorenz-96, and by 0.04 on Lorenz-63.
    (errors,) = result("scores", cases=[case], runs=1 if case.system == LORENZ96 else 10).values()
    assert errors.mean() == pytest.approx(scores.PUBLISHED[case], abs=scores.ALLOWED[case.system])


@slow
@pytest.mark.parametrize("case", scores_enkf_run.CASES, ids=str)
def test_the_pipeline_comes_near_them_in_a_short_run(case):
    (errors,) = result("scores_enkf_run", cases=[case], cycles=200, burn_in=100).values()
    # Means over 200 cycles scatter by 0.015. A filter that has lost the truth scores over 2.
    assert errors.mean() == pytest.approx(scores.PUBLISHED[case], abs=0.05)


@slow
def test_a_lag_lowers_the_error_and_a_long_one_destroys_the_spread():
    found = result("lags", cycles=800, lags=(0, 10, 30, 100))
    error, spread = ({key: each[i].mean() for key, each in found.items()} for i in (0, 1))
    for case in (lags.GLOBAL, lags.LOCAL):
        assert error[case, 30] < error[case, 10] < 0.7 * error[case, 0]
    assert error[lags.LOCAL, 100] == pytest.approx(error[lags.LOCAL, 10], rel=0.2)
    assert spread[lags.LOCAL, 10] == pytest.approx(error[lags.LOCAL, 10], rel=0.2)
    assert spread[lags.LOCAL, 100] < error[lags.LOCAL, 100] / 3


@slow
def test_sampling_errors_fall_as_one_over_the_root_of_N():
    for case, errors in result("convergence", sizes=(16, 256), trials=30).items():
        if convergence.is_exact(*case):
            assert np.max(list(errors.values())) < 1e-13
        else:
            np.testing.assert_allclose(convergence.slopes(errors), -0.5, atol=0.1)


@slow
def test_the_smoothed_noise_integrates_to_the_smoothed_state():
    for alpha, found in result("red_noise", members=200).items():
        x, (mean, spread) = found.smoothed["x"], found.exact["x"]
        np.testing.assert_allclose(red_noise.integrated(found, alpha), x, atol=1e-10)
        assert max(rms(x.mean(axis=1) - mean), rms(x.std(axis=1) - spread)) < 3 / np.sqrt(200)


@slow
def test_the_bias_nears_minus_one_and_its_reanalysis_is_the_last_analysis():
    without, found = result("bias", members=300)
    last, (mean, spread) = found.filtered["bias"][-1], found.exact["bias"]
    np.testing.assert_allclose(found.smoothed["bias"] - last, 0, atol=1e-10)
    assert bias.expected_bias(found) == pytest.approx(-0.845, abs=0.05)
    # Each of the 25 analyses adds a sampling error of the order of the spread over sqrt(N).
    assert last.mean() == pytest.approx(mean[-1], abs=3 * spread[-1] * np.sqrt(25 / 300))
    assert bias.drift(without.smoothed["x_noise"]).mean() == pytest.approx(-1, abs=0.1)


@slow
def test_information_travels_downstream_and_the_spread_matches_the_error():
    found = result("advection", members=400)
    halfway, passed = found[150], advection.passed(150)
    upstream = np.roll(~passed, 30) & np.roll(~passed, -30)
    assert halfway.spread[passed].max() < 0.3 and halfway.spread[upstream].min() > 0.7
    assert rms((halfway.mean - halfway.truth)[passed]) < 0.3 and found[300].spread.max() < 0.35
    assert rms(
        np.array([(each.mean - each.truth) / each.spread for each in found.values()])
    ) == pytest.approx(1, abs=0.25)


@slow
def test_on_lorenz63_the_es_is_worst_and_the_enks_best():
    errors = smoothers.errors(result("smoothers", members=200))
    assert errors["ES"] > 1.3 * errors["EnKF"] and errors["EnKF"] > 1.3 * errors["EnKS"]


@slow
def test_chance_correlations_take_more_from_fewer_members_and_inflation_gives_it_back():
    few, root, many, inflated, renewed = (each[0] for each in result("spurious", runs=1).values())
    assert (few[1:] < many[1:]).all() and few[-1] < root[-1] < many[-1] < 0.9
    np.testing.assert_allclose(inflated[:10], 1, atol=0.05)
    np.testing.assert_allclose(renewed, 1, atol=0.15)


def test_the_one_sided_root_makes_three_outliers_and_the_symmetric_one_none():
    _, analyses = result("square_roots")
    assert [square_roots.collapsed(A) for A in analyses.values()] == [97, 0, 0, 0]
    assert square_roots.share_of_three(analyses["symmetric"]) < 0.3
    shifts = [np.linalg.norm(A.mean(axis=1)) for A in analyses.values()]
    assert shifts[0] > 0.05 and max(shifts[1:]) < 1e-10


def test_the_summed_svd_is_good_for_one_observation_and_collapses_for_many():
    found = result("collapse", trials=5)
    assert found[1][2] == pytest.approx(found[1][0], rel=0.3)
    assert all(root > 0.05 and summed < 1e-15 for m, (root, _, summed, _) in found.items() if m >= 19)


def test_a_scalar_ensemble_follows_the_kalman_filter():
    _, _, exact, ensembles = result("five_members", cycles=200)
    assert exact.covariance[-1, 0, 0] == pytest.approx(five_members.STEADY)
    for (_, N), A in ensembles.items():
        assert rms(A.mean(axis=1) - exact.mean[:, 0]) < 1.5 / np.sqrt(N)
        assert A.var(axis=1, ddof=1).mean() == pytest.approx(five_members.STEADY, rel=0.05 + 1 / N)


def test_tapering_brings_the_gain_nearer_the_exact_one():
    found = result("tapering", trials=5)
    errors, (C, K) = tapering.gain_errors(found), found["tapered"]
    np.testing.assert_allclose(K, C @ np.linalg.inv(C + np.eye(40)), atol=1e-10)
    assert errors["tapered"].mean() < 0.9 * errors["sample"].mean()


@slow
@pytest.mark.parametrize(("name", "system"), [("lorenz96", LORENZ96), ("lorenz63", LORENZ63)])
def test_the_lorenz_examples_follow_their_truth(tmp_path, name, system):
    enkf("example", name, tmp_path)
    run_in_process(tmp_path / "config.yaml")
    settled = open_run(tmp_path / "results").diagnostics.isel(time=slice(30, None)).mean()
    forecast, analysis, reanalysis = (
        settled[f"{stage}_state_error"] for stage in ("forecast", "analysis", "reanalysis")
    )
    assert reanalysis < analysis < forecast < system.error
