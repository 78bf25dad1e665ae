"""Each recipe of CONTRIBUTING.md is one file and one line, and gives what theory says."""

import struct

import numpy as np
import pytest
from support.helpers import BATCHED, IDENTITY, write_config, write_members, write_table
from support.recipes import follow

from enkf_tasks import open_run

pytestmark = pytest.mark.slow

CYCLES = {"start": 0, "end": 2, "every": 1}
# With a variance of 1, an observation of 4 +- 0.5 has the gain 0.8.
PRIOR = np.array([1.0, 2.0, 3.0])
MEAN, KALMAN_SPREAD = 2 + 0.8 * (4 - 2), np.sqrt(1 - 0.8)


def assert_analysis(members, spread=KALMAN_SPREAD):
    np.testing.assert_allclose(members, MEAN + spread * (PRIOR - 2), rtol=1e-12)


def test_a_new_scheme_is_localised_smoothed_and_named_in_the_report(tmp_path):
    enkf = follow("Add a scheme", tmp_path)
    table = write_table(tmp_path / "a.csv", time=[2], x=0, value=4)
    config = write_config(
        tmp_path,
        IDENTITY,
        cycles=CYCLES,
        state=["u"],
        ensemble=write_members(tmp_path, {"u": (("x",), np.outer(PRIOR, np.ones(5)))}),
        observations={"a": {"files": table, "variable": "u", "error": 0.5}},
        analysis={"scheme": "rtpp", "inflation": "none", "localisation": {"radius": 3}},
        smoother={"lag": 1},
        jobs=BATCHED,
    )
    enkf("run", config)
    run = open_run(tmp_path / "results")
    for members in (run.analysis.u[1], run.reanalysis.u[0]):
        assert_analysis(members[:, 0], (KALMAN_SPREAD + 1) / 2)
        np.testing.assert_array_equal(members[:, 4], PRIOR)
    assert "(RTPP)" in (run.path / "report.html").read_text()
    refusal = enkf("check", config, "--set", "analysis.localisation.method=covariance", fails=True)
    assert "`rtpp` gets S and d, which cannot express a tapered covariance" in refusal


def test_a_new_reader_has_its_units_and_flags_applied(tmp_path):
    enkf = follow("Add a reader of observations", tmp_path)
    records = struct.pack("<qdBqdB", 3600, 400.0, 0, 7200, 9000.0, 4)
    (tmp_path / "river.log").write_bytes(b"GAUGE1" + records)
    config = write_config(
        tmp_path,
        state=["level"],
        ensemble=write_members(tmp_path, {"level": ((), PRIOR, {"units": "m"})}),
        observations={"a": {"files": "river.log", "variable": "level", "error": 50, "flags": {"quality": 0}}},
        analysis={"inflation": "none"},
    )
    enkf("analyse", config)
    run = open_run(tmp_path / "results")
    assert_analysis(run.analysis.level[0])
    assert run.observations["status"].tolist() == ["assimilated", "flagged"]


def test_a_new_member_format_is_analysed_and_keeps_what_is_not_state(tmp_path):
    enkf = follow("Add a format of member files", tmp_path)
    for member, value in enumerate(PRIOR):
        np.savez(tmp_path / f"m{member}.npz", t=np.full((2, 3), value), title=f"member {member}")
    table = write_table(tmp_path / "a.csv", y=[0], x=1, value=4)
    config = write_config(
        tmp_path,
        state={"t": {"dimensions": ["y", "x"]}},
        ensemble={"members": "m*.npz"},
        observations={"a": {"files": table, "variable": "t", "error": 0.5}},
        analysis={"inflation": "none"},
    )
    enkf("analyse", config)
    written = [dict(np.load(tmp_path / f"results/analysis/m{member}.npz")) for member in range(3)]
    assert_analysis([each["t"][1, 2] for each in written])
    assert [each["title"] for each in written] == ["member 0", "member 1", "member 2"]


def test_a_new_kind_of_model_gives_the_kalman_filter(tmp_path):
    enkf = follow("Add a kind of model", tmp_path)
    config = write_config(
        tmp_path,
        "def decay(x, rate):\n    return -rate * x\n",
        model={"python": "model.py:tendency decay", "options": {"rate": 0.5}},
        cycles=CYCLES,
        state=["x"],
        ensemble=write_members(tmp_path, {"x": ((), np.array([1.0, 2.0, 3.0]))}),
        observations={
            "a": {"files": write_table(tmp_path / "a.csv", time=[1], value=[2]), "variable": "x", "error": 1}
        },
        analysis={"scheme": "sqrt", "inflation": "none"},
        jobs=BATCHED,
    )
    enkf("run", config)
    # The members start with mean 2 and variance 1, and each cycle multiplies them by `decay`.
    decay = np.exp(-0.5)
    gain = decay**2 / (decay**2 + 1)
    last = open_run(tmp_path / "results").forecast.x[-1].values
    assert last.mean() == pytest.approx(decay * (2 * decay + gain * (2 - 2 * decay)), rel=1e-9)
    assert last.var(ddof=1) == pytest.approx(decay**4 * (1 - gain), rel=1e-9)

    assert "model.timeout would have no effect" in enkf(
        "check", config, "--set", "model.timeout=5", fails=True
    )


def test_a_new_builtin_model_follows_its_exact_solution(tmp_path):
    enkf = follow("Add a built-in model", tmp_path)
    config = write_config(
        tmp_path,
        model={"builtin": "logistic"},
        cycles=CYCLES,
        state=["fish"],
        ensemble={"size": 3},
        parameters={"rate": {"mean": 1, "std": 0.2}},
        jobs=BATCHED,
    )
    enkf("run", config)
    last = open_run(tmp_path / "results").forecast.isel(time=-1)
    np.testing.assert_allclose(last.fish, 1 / (1 + np.exp(-2 * last.rate)), rtol=1e-12)

    assert "Did you mean 'rate'" in enkf("check", config, "--set", "model.options.rat=2", fails=True)
