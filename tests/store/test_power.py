"""A loss of power, simulated: of a file only what was flushed is left, and of a folder perhaps only that."""

import errno
import os
import random
import stat
import threading
from pathlib import Path

import pytest
import xarray as xr
from support.helpers import analyse, run_in_process, small_twin, write_config, write_members, write_table
from support.sizes import shrink

from enkf_tasks import open_run
from enkf_tasks.config.load import load_config
from enkf_tasks.driver.prepare import lock_and_prepare
from enkf_tasks.stages import Job
from enkf_tasks.stages.cycle import CYCLE, start
from enkf_tasks.stages.reanalysis import reanalysis
from enkf_tasks.store import atomic
from enkf_tasks.store.folder import RunFolder

pytestmark = pytest.mark.skipif(not os.path.isdir("/proc/self/fd"), reason="needs Linux")


class Disk:
    """Notes what is flushed, and what could be left after each step that `matters`."""

    def __init__(self, root, patch, matters):
        self.root, self.safe, self.images, self.random = root, {}, [], random.Random(0)
        self.vault = root.with_name("vault")
        self.vault.mkdir()
        patch.setattr(
            os, "fsync", lambda descriptor: self.flush(Path(f"/proc/self/fd/{descriptor}").resolve())
        )
        patch.setattr(atomic, "_flush_file_system", self.flush_everything)
        for name in ("replace", "unlink"):
            patch.setattr(os, name, self.watched(getattr(os, name), matters))

    def identity(self, path):
        found = path.stat()
        # A link keeps the number from being given to a new file.
        if path.is_file() and not (self.vault / str(found.st_ino)).exists():
            os.link(path, self.vault / str(found.st_ino))
        return found.st_ino, stat.S_ISDIR(found.st_mode)

    def names(self, folder):
        return {path.name: self.identity(path) for path in folder.iterdir()}

    def flush(self, path):
        self.safe[self.identity(path)] = self.names(path) if path.is_dir() else path.read_bytes()

    def flush_everything(self, _):
        for path in (self.root, *self.root.rglob("*")):
            self.flush(path)
        return True

    def left(self, path, identity, chance):
        """A folder's latest names are left by `chance`, and else those that were flushed."""
        if not identity[1]:
            return self.safe.get(identity, b"")
        latest = path.is_dir() and self.random.random() < chance
        names = self.names(path) if latest else self.safe.get(identity, {})
        return {name: self.left(path / name, each, chance) for name, each in names.items()}

    def watched(self, call, matters):
        def step(*paths, **options):
            call(*paths, **options)
            if matters(str(paths[-1])):
                self.images += [self.left(self.root, self.identity(self.root), p) for p in (0, 0.7, 1)]

        return step


def restore(path, image):
    if isinstance(image, bytes):
        path.write_bytes(image)
        return
    path.mkdir()
    for name, each in image.items():
        restore(path / name, each)


def by_stage(config):
    """As jobs of single stages do it, which go by the files that exist."""
    file = load_config(config)
    plan, lock = lock_and_prepare(file)
    start(job := Job(RunFolder(file.output)))
    for cycle in range(1, plan.clock.cycles + 1):
        for step in CYCLE:
            step(job, cycle)
        reanalysis(job, range(cycle + (cycle == plan.clock.cycles)))
    lock.release()


def experiment(folder, cycles_per_job):
    changes = {"analysis": {}, "free_run": None, "noise": None, "smoother": {"lag": 1}, "keep": "last"}
    jobs = {"members": "all", "cycles": cycles_per_job}
    return small_twin(folder, **changes, jobs=jobs, cycles={"start": 0, "end": 4, "every": 1})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "cycles_per_job", "many"), [(run_in_process, 9, 200), (run_in_process, 9, 9), (by_stage, 1, 200)]
)
def test_a_run_goes_on_from_whatever_a_loss_of_power_leaves(tmp_path, monkeypatch, run, cycles_per_job, many):
    config = experiment(tmp_path, cycles_per_job)
    monkeypatch.setattr("enkf_tasks.stages._MOST_WAITING", 2)
    monkeypatch.setattr(atomic, "_MANY", many)
    with monkeypatch.context() as patch:
        ends = ("inputs.json", "diagnostics.npz", "analysis/member_0001-0005.nc")
        disk = Disk(tmp_path / "results", patch, lambda path: path.endswith(ends))
        run(config)
    whole, reached = open_run(tmp_path / "results"), set()
    monkeypatch.setattr(os, "fsync", lambda _: None)
    monkeypatch.setattr(atomic, "_MANY", 10**6)
    for number, image in enumerate({repr(image): image for image in disk.images}.values()):
        restore(left := tmp_path / f"left{number}", image)
        if cycles_per_job == 1:
            trusted = (path for path in left.glob("cycles/**/[!.]*.*") if path.parent.name != "reanalysis")
            assert all(path.stat().st_size for path in trusted)
        folder = RunFolder(left)
        reached.add(folder.finished())
        lock_and_prepare(load_config(config, [f"output={left}"]))[1].release()
        assert folder.finished() == folder.last_marked()
        again = run_in_process(config, f"output={left}")
        xr.testing.assert_identical(again.diagnostics, whole.diagnostics)
    assert reached >= {-1, 0, 2, 4}


def test_a_marker_appears_only_after_all_its_files_are_flushed(tmp_path, monkeypatch):
    config = experiment(tmp_path, 9)
    disk = Disk(tmp_path / "results", monkeypatch, lambda path: path.endswith("000003/diagnostics.npz"))
    run_in_process(config, "keep=all", "smoother=null")
    restore(tmp_path / "left", disk.images[0])
    cycle = tmp_path / "results/cycles/000003"
    for path in (path for path in cycle.rglob("*") if path.is_file()):
        name = ".diagnostics.npz.waiting" if path.name == "diagnostics.npz" else path.relative_to(cycle)
        assert (tmp_path / "left/cycles/000003" / name).read_bytes() == path.read_bytes()


def test_a_reanalysis_is_not_finished_if_its_early_flush_fails(tmp_path, monkeypatch):
    shrink(monkeypatch.setattr, 10)
    fsync = os.fsync

    def failing(descriptor):
        # Like the system, it tells of the failure only once.
        if threading.current_thread() is not threading.main_thread():
            raise OSError(errno.EIO, "the disk failed")
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", failing)
    with pytest.raises(OSError, match="the disk failed"):
        run_in_process(experiment(tmp_path, 1))
    assert list(tmp_path.rglob("reanalysis/member_*.nc"))
    assert not list(tmp_path.rglob("reanalysis/diagnostics.npz"))


def test_a_single_analysis_does_not_wait_for_the_disk(tmp_path, monkeypatch):
    ensemble = write_members(tmp_path, {"u": ((), [0.0, 2.0])})
    source = {"files": write_table(tmp_path / "o.csv", value=[4]), "variable": "u", "error": 1}
    monkeypatch.setattr(os, "fsync", lambda _: pytest.fail("flushed"))
    run = analyse(write_config(tmp_path, state=["u"], ensemble=ensemble, observations={"a": source}))
    assert run.analysis["u"].mean() == pytest.approx(3)
