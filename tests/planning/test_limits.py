"""Sizes that no real experiment has are refused before they take time or memory."""

import numpy as np
import pytest
from support.helpers import CHECKOUT, IDENTITY, write_config, write_members, write_table

from enkf_tasks import EnkfError
from enkf_tasks.clock import MAX_CYCLES, MAX_STEPS, Clock, Duration
from enkf_tasks.config.load import MAX_KEYS, MAX_VALUES, load_config, parse_yaml
from enkf_tasks.config.state import MAX_MEMBERS
from enkf_tasks.models.dynamics import spin_up_steps
from enkf_tasks.observations.error_covariance import MAX_CORRELATED
from enkf_tasks.observations.synthetic import MAX_REPORTS
from enkf_tasks.planning import analysis
from enkf_tasks.planning.experiment import plan_experiment

SYNTHETIC = ["twin.initial=ens/mem1.nc", "observations.a.files=null"]
CORRELATED, TAPERED = "observations.a.correlation=0.1", "analysis.localisation.method=covariance"


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    """6,000 observations lie evenly along 500 cells."""
    folder, x = tmp_path_factory.mktemp("limits"), np.arange(500.0)
    table = write_table(folder / "a.csv", time="2020-01-02", x=np.linspace(0, 499, 6000), value=0)
    config = write_config(
        folder,
        IDENTITY,
        cycles={"start": "2020-01-01", "end": "2020-01-04", "every": "1 day"},
        state=["u"],
        ensemble=write_members(folder, {"u": ("x", np.arange(3)[:, None] + x)}, {"x": x}),
        observations={"a": {"files": table, "variable": "u", "error": 1}},
        analysis={"localisation": {"radius": 250}},
    )
    return lambda *assignments: plan_experiment(load_config(config, assignments), cycling=True)


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        (["model.step=0.00001 seconds"], r"model.step cuts a cycle into 8.64e\+09 calls.*1,000,000"),
        (["model.step=1e-320 seconds"], "model.step cuts a cycle into inf calls"),
        (["ensemble.spin_up=1e7 days"], r"spin_up lasts 1e\+07 cycles, and the limit is 999,999"),
        (["ensemble.spin_up=1e999 years"], "spin_up: .* over the limit of 1,000,000 years"),
        (["cycles.every=1e12 months"], "cycles.every: .* over the limit of 1,000,000 years"),
        ([*SYNTHETIC, "observations.a.synthetic.per_cycle=1000000000"], "per_cycle: .* limit of 100,000"),
        ([*SYNTHETIC, "observations.a.synthetic.per_cycle=50000"], "25,000,000 observations in a cycle"),
        ([*SYNTHETIC, "observations.a.synthetic.per_cycle=40000"], "60,000,000 observations in the run"),
        ([CORRELATED], r"correlation joins 5,\d+ observations within one radius.*5,000"),
        ([TAPERED], r"cycle 1 has 6,000 observations within one radius.*5,000"),
    ],
)
def test_an_absurd_size_is_refused_with_its_limit(plan, assignments, message):
    with pytest.raises(EnkfError, match=message):
        plan(*assignments)


@pytest.mark.parametrize(
    "assignments",
    [
        [CORRELATED, "analysis.localisation.radius=200"],
        [TAPERED, "analysis.localisation.radius=200"],
        ["analysis.scheme=serial"],
        ["model.step=1 second", "ensemble.spin_up=1000 years"],
    ],
)
def test_a_large_size_within_the_limits_is_accepted(plan, assignments):
    assert plan(*assignments).windows[1].usable.sum() == 6000


def test_too_many_pairs_are_refused(plan, monkeypatch):
    # Each of the 6,000 has about 240 others within the radius.
    monkeypatch.setattr(analysis, "MAX_PAIRS", 1_000_000)
    with pytest.raises(EnkfError, match=r"has 1,4\d\d,\d+ pairs"):
        plan(TAPERED, "analysis.localisation.radius=10")


@pytest.mark.parametrize(
    ("every", "length", "first"),
    [
        (Duration(86400), Duration(1, True), -28),
        (Duration(3600), Duration(1, True), -29 * 24 + 1),
        (Duration(86400), Duration(4800, True), -146096),
        (Duration(1, True), Duration(60 * 86400), -1),
        (Duration(1, True), Duration(1200, True), -1199),
    ],
)
def test_a_spin_up_begins_in_the_right_cycle(every, length, first):
    clock = Clock("2020-03-01", every, 1, "proleptic_gregorian")
    assert next(spin_up_steps(clock, None, length)) == (first, 0)


@pytest.mark.slow
def test_keys_are_counted_as_written_and_as_merge_keys_expand():
    doubling = "".join(f"a{n + 1}: &a{n + 1} {{<<: [*a{n}, *a{n}]}}\n" for n in range(60))
    for text in ("a0: &a0 {k: 1}\n" + doubling, "{" + ",".join(map(str, range(MAX_KEYS + 1))) + "}"):
        with pytest.raises(EnkfError, match="more than 20,000 keys"):
            parse_yaml(text, "c.yaml")
    assert parse_yaml("a: &a {k: 1}\nb: {<<: *a, j: 2}", "c.yaml")["b"] == {"k": 1, "j": 2}


def test_a_name_that_the_results_cannot_hold_is_refused(plan):
    with pytest.raises(EnkfError, match="cannot hold a variable named '%ice'"):
        plan("state={u: {}, '%ice': {name: u}}")


def test_the_manual_states_the_limits():
    manual = (CHECKOUT / "docs/limits.md").read_text().replace(" million", ",000,000")
    limits = (MAX_CYCLES, MAX_STEPS, MAX_KEYS, MAX_VALUES, MAX_MEMBERS, MAX_CORRELATED, MAX_REPORTS)
    for limit in (*limits, analysis.MAX_NEIGHBOURS, analysis.MAX_PAIRS):
        assert f"| {limit:,}" in manual
