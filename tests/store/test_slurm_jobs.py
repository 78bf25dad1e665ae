"""What Slurm says of a job, and the way by which that reaches the user."""

import pytest

from enkf_tasks.store.slurm_jobs import QueuedJob, leave_notice, read_notices


@pytest.mark.parametrize(
    ("state", "reason", "words"),
    [
        ("PENDING", "JobHeldAdmin", "is held (JobHeldAdmin)"),
        ("PENDING", "launch failed requeued held", "is held (launch failed requeued held)"),
        ("REQUEUE_HOLD", "None", "is held (REQUEUE_HOLD)"),
        ("PENDING", "AssocGrpCPUMinutesLimit", "is pending, for the reason AssocGrpCPUMinutesLimit"),
        ("PENDING", "QOSMaxCpuPerUserLimit", "is pending, for the reason QOSMaxCpuPerUserLimit"),
        ("SUSPENDED", "None", "is suspended"),
    ],
)
def test_a_job_that_is_held_up_has_its_reason(state, reason, words):
    assert QueuedJob(state, reason).obstacle.startswith(words)


def test_a_job_that_runs_or_waits_its_turn_has_no_obstacle():
    jobs = [("PENDING", "Priority"), ("PENDING", "Resources"), ("RUNNING", "None"), ("TIMEOUT", "TimeLimit")]
    assert [QueuedJob(*job).obstacle for job in jobs] == [None] * 4


def test_notices_are_read_in_their_order(tmp_path):
    assert read_notices(tmp_path) == []
    leave_notice(tmp_path, "One.")
    leave_notice(tmp_path, "Two.")
    assert read_notices(tmp_path) == ["One.", "Two."]
