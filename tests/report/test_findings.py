"""Each finding from a twin that is broken in just that way, and none from the twins as they stand."""

import re

import numpy as np
import pytest
import xarray as xr
from support.helpers import BATCHED, CHECKOUT, IDENTITY, run_in_process, write_config
from support.twins import chaotic, findings, linear

from enkf_tasks.report.consistency import Consistency
from enkf_tasks.report.evidence import Evidence
from enkf_tasks.report.findings import HEADLINES, find
from enkf_tasks.report.summary import summarise
from enkf_tasks.store.folder import RunFolder

pytestmark = pytest.mark.slow
LOCAL = "analysis.localisation={radius: 14}"
TIGHT = ["observations.a.error=0.35", "observations.b.error=0.35"]
WITHHELD = "observations.b.use=verify"


def gross(values, generator):
    return values + 15 * (generator.random(len(values)) < 0.15)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize(
    ("twin", "options", "assignments"),
    [
        (chaotic, {"size": 10, "cycles": 50}, [LOCAL, "analysis.inflation=auto"]),
        (linear, {"cycles": 40}, ["smoother.lag=1", WITHHELD]),
    ],
    ids=["chaotic", "linear"],
)
def test_a_healthy_run_raises_no_alarm(tmp_path, twin, options, assignments, seed):
    summary = summarise(run_in_process(twin(tmp_path, seed, **options), *assignments))
    assert summary["findings"] == []
    assert summary["verdict"]["headline"].startswith(
        "The filter works" if twin is linear else "The filter is consistent with"
    )


BROKEN = {
    "spread_too_small": (linear, {}, ["noise.x.std=0.15"], "raise `noise.x.std`"),
    "spread_too_large": (linear, {}, ["noise.x.std=1.5"], "Lower `noise.x.std`"),
    "errors_too_small": (linear, {}, ["observations.a.error=0.2"], "Raise `observations.a.error`"),
    "errors_too_large": (linear, {}, ["observations.a.error=1.5"], "Lower `observations.a.error`"),
    "biased_source": (linear, {"spoil": lambda v, _: v + 1}, [], "'a' lies .* above.* cannot tell which"),
    "many_rejections": (linear, {"spoil": gross}, [], "of 'a', 1.% of them.*gross errors"),
    "ensemble_collapsed": (linear, {"memory": 0.7}, ["noise=null"], "`noise.x`"),
    "reanalysis_no_better": (
        linear,
        {"memory": 0.0, "size": 12},
        ["smoother.lag=2", WITHHELD],
        "`smoother.lag`",
    ),
    "reanalysis_collapsed": (
        chaotic,
        {"size": 8},
        [LOCAL, "analysis.inflation=1.08", "smoother.lag=all"],
        "`smoother.lag`",
    ),
    # One number whose noise and errors are off by the same factor, so that the gain is right.
    "innovations_too_large": (
        linear,
        {"cells": 1, "cycles": 100},
        ["noise.x.std=0.25", "observations.a.error=0.25", "analysis.outliers=none"],
        "cannot tell.*`observations.a.error`.*`noise.x.std`",
    ),
    "innovations_too_small": (
        linear,
        {"cells": 1, "cycles": 200},
        ["noise.x.std=0.8", "observations.a.error=0.8"],
        "cannot tell.*`observations.a.error`.*`noise.x.std`",
    ),
}


@pytest.mark.parametrize("code", BROKEN)
def test_a_fault_is_named_alone_and_with_its_key(tmp_path, code):
    twin, options, assignments, words = BROKEN[code]
    found = findings(twin(tmp_path, 1, **options), *assignments)
    assert list(found) == [code]
    assert re.search(words, found[code])


def test_an_absurd_stated_error_is_not_taken_for_a_collapse(tmp_path):
    found = findings(linear(tmp_path, 1, cycles=12), "observations.a.error=1e12")
    assert list(found) == ["errors_too_large"] and "`observations.a.error`" in found["errors_too_large"]


def test_an_offset_does_not_hide_a_fault_that_is_far_larger(tmp_path):
    config = linear(tmp_path, 1, memory=0.0, spoil=lambda values, _: values + 0.3)
    evidence = Evidence.read(RunFolder(run_in_process(config, "noise.x.std=0.1", *TIGHT).path))
    bias = evidence.judged["a"].bias
    assert bias.value > 0.3 and bias.low > 0
    codes = {each["code"] for each in find(evidence)}
    assert "biased_source" not in codes and codes & {
        "spread_too_small",
        "errors_too_small",
        "innovations_too_large",
    }


def test_errors_far_too_small_are_not_taken_for_divergence_and_their_size_is_found(tmp_path):
    stated = ["observations.a.error=0.4", "observations.b.error=0.4", "analysis.outliers=none"]
    found = findings(chaotic(tmp_path, 1), *stated, "analysis.inflation=1.1")
    assert list(found) == ["errors_too_small"]
    implied = re.findall(r"error of about ([\d.]*\d)", found["errors_too_small"])
    assert list(map(float, implied)) == pytest.approx([1, 1], rel=0.15)


def test_divergence_is_dated_to_when_the_truth_slipped_away(tmp_path):
    found = findings(chaotic(tmp_path, 1, cycles=60, jump=41))
    assert list(found) == ["divergence"]
    assert found["divergence"].startswith("From cycle 41 ") and "`analysis.inflation`" in found["divergence"]


def test_a_twin_with_no_inflation_is_seen_to_lose_its_truth(tmp_path):
    config = write_config(
        tmp_path,
        seed=1,
        cycles={"start": 0, "end": 5, "every": 0.05},
        model={"builtin": "lorenz96"},
        state=["x"],
        ensemble={"size": 10, "perturb": {"x": {"std": 0.1}}},
        twin=True,
        observations={"a": {"variable": "x", "error": 1, "synthetic": {}}},
        analysis={"inflation": "none"},
        jobs=BATCHED,
    )
    run = run_in_process(config)
    (found,) = summarise(run)["findings"]
    assert found["code"] == "divergence" and "`analysis.inflation: auto`" in found["message"]
    onset = int(re.search(r"cycle (\d+)", found["message"])[1])
    factor = (run.diagnostics["analysis_state_error"] / run.diagnostics["analysis_state_spread"]).values
    assert np.median(factor[:onset]) < 2 < factor[onset + 10 :].min()


def test_inflation_that_cannot_keep_up_with_a_wrong_model_is_reported(tmp_path):
    found = findings(chaotic(tmp_path, 1, cycles=40, forcing=18.0), "analysis.inflation=auto")
    assert "`noise.x`" in found["inflation_at_limit"] and "`ensemble.size`" in found["inflation_at_limit"]


def test_a_twin_holds_the_spread_against_its_truth(tmp_path):
    """The truth has no noise, and the members have."""
    config = write_config(
        tmp_path,
        seed=1,
        cycles={"start": 0, "end": 100, "every": 1},
        model={"builtin": "scalar", "options": {"damping": 0.5}},
        state=["x"],
        ensemble={"size": 20, "perturb": {"x": {"std": 1}}},
        noise={"x": {"std": 1.2}},
        twin={"noise": False},
        observations={"a": {"variable": "x", "error": 1, "synthetic": {}}},
        jobs=BATCHED,
    )
    found = findings(config)
    assert list(found) == ["spread_too_large"]


def test_a_few_members_that_face_a_large_state_with_no_localisation_are_told_so(tmp_path):
    """The observations are so poor that their innovations show nothing. The truth does."""
    xr.Dataset({"u": ("x", np.zeros(20_000))}).to_netcdf(tmp_path / "start.nc")
    config = write_config(
        tmp_path,
        IDENTITY,
        cycles={"start": 0, "end": 8, "every": 1},
        state=["u"],
        ensemble={"size": 3, "first_guess": "start.nc", "perturb": {"u": {"std": 1}}},
        twin=True,
        observations={"a": {"variable": "u", "error": 5, "synthetic": {"count": 5000}}},
        analysis={"inflation": "none"},
        jobs=BATCHED,
    )
    assert "set `analysis.localisation.radius`" in findings(config)["spread_too_small"]


def test_the_two_factors_are_those_by_which_the_variances_are_off(tmp_path):
    """With no memory in the model, the forecast's error is the noise, however the analysis is weighed."""
    config = linear(tmp_path, 1, size=200, memory=0.0)
    stated = ["noise.x.std=1", "observations.a.error=0.25", "observations.b.error=0.25"]
    run = run_in_process(config, *stated)
    errors, spread = Evidence.read(RunFolder(run.path)).judged["a"].factors
    assert errors.low < 4 < errors.high < 6 and 0 < spread.low < 1 / 4 < spread.high < 0.5


def test_the_worst_stretch_is_found_among_gaps_and_past_one_wild_cycle():
    ratio, count = np.ones(100), np.full(100, 10.0)
    ratio[5], ratio[40:70], count[::3] = 1e6, 6, 0
    stretch = Consistency({"innovation_ratio": ratio, "count": count}, slice(None)).worst_stretch()
    assert stretch.cycles == slice(40, 69)


def test_the_manual_lists_every_code():
    manual = (CHECKOUT / "docs/report.md").read_text()
    assert [code for code in HEADLINES if f"| `{code}`" not in manual] == []
