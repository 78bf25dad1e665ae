"""Which work a call of Snakemake is given."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.helpers import run_in_process, small_twin, write_config

from enkf_tasks.config.load import load_config
from enkf_tasks.driver import segments
from enkf_tasks.driver.batch import run_cycles
from enkf_tasks.driver.prepare import lock_and_prepare
from enkf_tasks.driver.rules import SegmentRules
from enkf_tasks.driver.segments import next_segment, pending_reanalyses
from enkf_tasks.plan import Keep
from enkf_tasks.planning.experiment import plan_experiment
from enkf_tasks.stages import Job
from enkf_tasks.stages.cycle import start
from enkf_tasks.stages.reanalysis import reanalysis
from enkf_tasks.store.folder import RunFolder


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    return plan_experiment(load_config(small_twin(tmp_path_factory.mktemp("plan"))), cycling=True).plan


def changed(plan, cycles, lag, size):
    clock, smoother = replace(plan.clock, cycles=cycles), replace(plan.smoother, lag=lag)
    return replace(plan, clock=clock, smoother=smoother, cycles_per_job=size, keep=Keep(None))


@given(st.integers(1, 300), st.integers(1, 9), st.integers(-1, 300), st.integers(0, 5))
def test_each_cycle_and_reanalysis_gets_one_job_and_none_comes_too_early(
    plan, tmp_path_factory, cycles, lag, finished, behind
):
    """The run was interrupted after cycle `finished`, with its reanalyses so many cycles `behind`."""
    plan, finished = changed(plan, cycles, lag, 1), min(finished, cycles)
    folder = RunFolder(tmp_path_factory.getbasetemp() / "absent")
    pending = list(range(max(finished - lag - behind + 1, 0), cycles + 1))
    to_run, last = list(range(max(finished, 0) + 1, cycles + 1)), False
    while not last:
        segment = next_segment(folder, plan, finished, pending)
        for cycle, _ in segment.cycles:
            assert cycle == to_run.pop(0)
        for cycle, _ in segment.reanalyses:
            assert cycle + lag <= segment.end or segment.end == cycles
            pending.remove(cycle)
        finished, last = segment.end, segment.last
    assert not to_run and not pending


@pytest.mark.slow
@pytest.mark.parametrize(("lag", "size", "finished"), [(1, 2, 0), (3, 2, 0), (2, 3, 4), (5, 2, 7)])
def test_a_reanalysis_that_a_job_of_many_cycles_makes_gets_no_job_of_its_own(
    tmp_path, monkeypatch, lag, size, finished
):
    """Snakemake would begin such a job by deleting the reanalysis, whose inputs `keep` may have dropped.

    The real jobs of each segment run here, after so many cycles have been `finished` with no smoother.
    """
    monkeypatch.setattr(segments, "MAX_CHAIN", 2)
    config = write_config(
        tmp_path,
        cycles={"start": 0, "end": 9, "every": 1},
        model={"builtin": "scalar"},
        state=["v"],
        ensemble={"size": 2, "perturb": {"v": {"std": 1}}},
        jobs={"members": "all", "cycles": size},
    )
    if finished:
        run_in_process(config, f"cycles.end={finished}")
    plan, lock = lock_and_prepare(load_config(config, [f"smoother.lag={lag}"]))
    folder, last = RunFolder(tmp_path / "results"), False
    with Job(folder) as job:
        if not finished:
            start(job)
        while not last:
            segment = next_segment(folder, plan, folder.finished(), pending_reanalyses(folder, plan))
            for first, end in segment.cycles:
                run_cycles(job, range(first, end + 1))
            for first, end in segment.reanalyses:
                assert set(range(first, end + 1)) <= set(pending_reanalyses(folder, plan))
                reanalysis(job, range(first, end + 1))
            last = segment.last
    lock.release()
    assert folder.finished() == 9 and pending_reanalyses(folder, plan) == []


def test_under_keep_a_cycle_waits_for_the_reanalyses_that_let_it_drop(plan, tmp_path):
    def awaited(plan, cycle):
        rules = SegmentRules(
            tmp_path, plan, next_segment(RunFolder(tmp_path), plan, 4, list(range(1, 10))), {}, ""
        )
        return [int(path.parts[1]) for path in rules.finished_before(cycle, 1) if "reanalysis" in path.parts]

    plan = changed(plan, 9, 2, 1)
    assert [awaited(plan, cycle) for cycle in ("5", "6", "7")] == [[1, 2], [3], [4]]
    assert awaited(replace(plan, keep=Keep()), "6") == []
