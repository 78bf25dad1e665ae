"""One run at a time, with the system's locks and without them."""

import errno
import fcntl
import os
import subprocess
import time

import pytest

from enkf_tasks import EnkfError
from enkf_tasks.store import lock
from enkf_tasks.store.lock import DRIVER_LOCK, DriverLock, JobLock, adapt_hdf5_locking


def lose_locks(monkeypatch, number=errno.ENOLCK):
    def flock(*_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(lock, "_SECONDS_TO_SETTLE", 0)


@pytest.mark.parametrize("number", [errno.ENOLCK, errno.ENOSYS, 524])
def test_without_locks_a_run_works_and_a_second_is_refused(tmp_path, monkeypatch, number):
    lose_locks(monkeypatch, number)
    first = DriverLock(tmp_path)
    with pytest.raises(EnkfError, match=rf"Another run is using .*process {os.getpid()} "):
        DriverLock(tmp_path)
    JobLock(tmp_path, first.token).stop_if_replaced()
    first.release()
    DriverLock(tmp_path).release()


@pytest.mark.parametrize("name", ["run.json", "results/not yet"])
def test_hdf5_loses_its_locks_only_where_there_are_none(tmp_path, monkeypatch, name):
    (tmp_path / "run.json").touch()
    monkeypatch.setattr(os, "environ", environment := {})
    adapt_hdf5_locking(tmp_path / name)
    assert not environment
    lose_locks(monkeypatch)
    adapt_hdf5_locking(tmp_path / name)
    assert environment == {"HDF5_USE_FILE_LOCKING": "FALSE"} and os.listdir(tmp_path) == ["run.json"]


def test_without_locks_a_killed_run_is_replaced_only_from_its_own_machine(tmp_path, monkeypatch):
    lose_locks(monkeypatch)
    (tmp_path / DRIVER_LOCK).write_text(f"abc process {os.getpid()} on {os.uname().nodename}")
    DriverLock(tmp_path).release()
    (tmp_path / DRIVER_LOCK).write_text("abc process 7 on elsewhere")
    with pytest.raises(EnkfError, match=r"process 7 on elsewhere.*delete .*driver.lock"):
        DriverLock(tmp_path)


def test_without_locks_the_later_of_two_simultaneous_runs_wins(tmp_path, monkeypatch):
    lose_locks(monkeypatch)
    monkeypatch.setattr(time, "sleep", lambda _: (tmp_path / DRIVER_LOCK).write_text("abc process 7 on b"))
    with pytest.raises(EnkfError, match=r"Another run is using .*process 7 on b"):
        DriverLock(tmp_path)


@pytest.mark.parametrize("locks", [True, False])
def test_a_run_says_for_which_job_it_waits(tmp_path, monkeypatch, capsys, locks):
    with (tmp_path / ".jobs.lock").open("a+") as held:
        fcntl.flock(held, fcntl.LOCK_SH)
        job = subprocess.Popen(["sh", "-c", "read _; touch ended"], stdin=-1, stdout=held, cwd=tmp_path)
    if not locks:
        lose_locks(monkeypatch)
    name_jobs = lock.name_jobs
    # The job goes on until it has been named.
    monkeypatch.setattr(lock, "name_jobs", lambda pids: job.stdin.close() or name_jobs(pids))
    with job:
        DriverLock(tmp_path).release()
        assert (tmp_path / "ended").exists()
    assert f"to end: process {job.pid} on" in capsys.readouterr().err
