"""Which work a call of Snakemake is given."""

from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.helpers import small_twin

from enkf_tasks.config.load import load_config
from enkf_tasks.driver.rules import Work
from enkf_tasks.driver.segments import next_segment
from enkf_tasks.plan import Keep
from enkf_tasks.planning.experiment import survey
from enkf_tasks.store.folder import RunFolder


@pytest.fixture(scope="module")
def plan(tmp_path_factory):
    return survey(load_config(small_twin(tmp_path_factory.mktemp("plan"))), cycling=True).plan


def changed(plan, cycles, lag, size):
    clock, smoother = replace(plan.clock, cycles=cycles), replace(plan.smoother, lag=lag)
    return replace(plan, clock=clock, smoother=smoother, cycles_per_job=size, keep=Keep(None))


@given(st.integers(1, 300), st.integers(1, 9), st.integers(1, 4), st.integers(-1, 300), st.integers(0, 5))
def test_each_reanalysis_is_made_by_one_job(plan, tmp_path_factory, cycles, lag, size, finished, behind):
    """A second job for it would begin by removing it, when `keep` has dropped what it was made from."""
    plan, finished = changed(plan, cycles, lag, size), min(finished, cycles)
    folder = RunFolder(tmp_path_factory.getbasetemp() / "absent")
    wanted = [k for k in range(cycles + 1) if min(k + lag, cycles) > finished - behind]
    made, last = [], False
    while not last:
        segment = next_segment(folder, plan, finished, [k for k in wanted if k not in made])
        made += [k for first, end in segment.reanalyses for k in range(first, end + 1)]
        for first, end in segment.cycles if size > 1 else ():
            made += [k for k in range(cycles + 1) if first <= min(k + lag, cycles) <= end]
        finished, last = segment.end, segment.last
    assert sorted(made) == wanted and finished == cycles


def test_under_keep_a_cycle_waits_for_the_reanalyses_that_let_it_drop(plan, tmp_path):
    def awaited(plan, cycle):
        work = Work(tmp_path, plan, next_segment(RunFolder(tmp_path), plan, 4, list(range(1, 10))), {}, "")
        return [int(path.parts[1]) for path in work.finished_before(cycle, 1) if "reanalysis" in path.parts]

    plan = changed(plan, 9, 2, 1)
    assert [awaited(plan, cycle) for cycle in ("5", "6", "7")] == [[1, 2], [3], [4]]
    assert awaited(replace(plan, keep=Keep()), "6") == []
