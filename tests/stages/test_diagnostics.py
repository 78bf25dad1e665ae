"""A cycle's statistics against the Kalman filter's matrices, and the record of times."""

import numpy as np
import pytest
from support.helpers import BATCHED, IDENTITY, run_in_process, write_config, write_members, write_table

from enkf_tasks.store.atomic import write_arrays
from enkf_tasks.store.diagnostics import read_statistics
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.reading import read_arrays
from enkf_tasks.store.timings import Stopwatch, read_timings

MEMBERS = np.random.default_rng(1).normal(size=(7, 9))
AT, ERROR = np.array([0, 2, 3, 7]), np.array([0.5, 1, 2, 0.7])


def analysed(folder, cycles=1, **analysis):
    def source(name, rows, time):
        table = write_table(folder / name, time=time, x=AT[rows], value=0.3, error=ERROR[rows])
        return {"files": table, "variable": "u"}

    config = write_config(
        folder,
        IDENTITY,
        cycles={"start": 0, "end": cycles, "every": 1},
        state=["u"],
        ensemble=write_members(folder, {"u": ("x", MEMBERS)}, {"x": np.arange(9.0)}),
        observations={"a": source("a.csv", slice(3), 1), "b": source("b.csv", slice(3, 4), cycles)},
        analysis=analysis,
        jobs=BATCHED,
    )
    return run_in_process(config)


def statistics(run, cycles=1):
    labels = {"source": ["b", "a"], "variable": ["u"]}
    return read_statistics(RunFolder(run.path), range(1, cycles + 1), labels)


@pytest.mark.slow
@pytest.mark.parametrize(
    "analysis",
    [
        {"inflation": "none"},
        {"inflation": "auto", "rotation": True},
        {"inflation": {"relaxation": 0.5}, "scheme": "serial"},
        {"inflation": 1.2, "scheme": "denkf", "rotation": True},
        {"inflation": {"factor": 1.2, "apply_to": "forecast"}, "scheme": "denkf"},
    ],
)
def test_the_degrees_of_freedom_for_signal_are_the_trace_of_the_gain(tmp_path, analysis):
    found = statistics(analysed(tmp_path, **analysis))
    B = np.cov(MEMBERS[:, AT].T) * (1.2**2 if "apply_to" in str(analysis) else 1)
    HK = np.diag(B @ np.linalg.inv(B + np.diag(ERROR**2)))
    np.testing.assert_allclose(found.tables["signal_freedom"][0], [HK[3], HK[:3].sum()])
    np.testing.assert_allclose(found.of("source", "b")["posterior_spread"] ** 2, HK[3] * ERROR[3] ** 2)
    np.testing.assert_allclose(found.of("source", "b")["prior_spread"] ** 2, B[3, 3])


def test_row_sums_make_the_analysis_mean_and_singular_values_are_the_members(tmp_path):
    run = analysed(tmp_path, inflation="none")
    found, analysis = statistics(run).overall, run.analysis["u"][0].values
    np.testing.assert_allclose(found["row_sums"][0] @ MEMBERS / 7, analysis.mean(axis=0))
    values = np.linalg.svd(analysis - analysis.mean(axis=0), compute_uv=False)[:6]
    np.testing.assert_allclose(found["singular_values"][0], values / np.linalg.norm(values))


def test_what_a_cycle_lacks_is_unknown_and_what_a_source_lacks_is_none(tmp_path):
    run = analysed(tmp_path, cycles=2)
    marker = RunFolder(run.path).cycle(1).diagnostics
    write_arrays(marker, {name: each for name, each in read_arrays(marker).items() if "crps" not in name})
    found = statistics(run, cycles=2)
    np.testing.assert_array_equal(found.tables["count"], [[0, 3], [1, 0]])
    np.testing.assert_array_equal(found.tables["rank_histogram"].sum(axis=2), [[np.nan, 3], [1, np.nan]])
    assert np.isfinite(found.tables["forecast_crps"]).tolist() == [[False, False], [True, False]]


def test_the_times_of_jobs_add_up_in_one_file_that_may_be_damaged(tmp_path):
    folder = RunFolder(tmp_path)
    folder.logs.mkdir()
    (folder.logs / "timings.json").write_text('{"forecast": ')
    for seconds in (1.0, 2.5):
        job = Stopwatch(folder)
        job.add("forecast", seconds)
        job.add("update", 0.25)
        job.save()
    assert read_timings(folder) == {"forecast": (3.5, 2), "update": (0.5, 2)}
    assert len(list(folder.logs.iterdir())) == 1
