"""A disk that really fills up: a small tmpfs. Where none may be mounted, a limit on the size of files."""

import resource
import shutil
import subprocess

import numpy as np
import pytest
import xarray as xr
from support import external
from support.helpers import enkf, run_in_process, small_twin

from benchmarks.interruptions import stored_files
from enkf_tasks import EnkfError
from enkf_tasks.errors import explain

pytestmark = pytest.mark.slow
PLENTY = 2**27


class Tmpfs:
    words, fewest_stops = "The disk is full", 8

    def __init__(self, path):
        self.path = path

    def allow(self, size):
        """So many bytes in all, or what is there already."""
        size = max(size, shutil.disk_usage(self.path).used, 1)
        subprocess.run(["mount", "-o", f"remount,size={size}", self.path], check=True)


class FileSizeLimit(Tmpfs):
    """Stops a run only at a file that is larger than any before it."""

    words, fewest_stops = "the largest size allowed", 2

    def allow(self, size):
        hard = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
        resource.setrlimit(resource.RLIMIT_FSIZE, (hard if size == PLENTY else size // 8, hard))


@pytest.fixture
def disk(tmp_path):
    (path := tmp_path / "disk").mkdir()
    command = ["mount", "-t", "tmpfs", "-o", f"size={PLENTY}", "none", path]
    if shutil.which("mount") and not subprocess.run(command, capture_output=True).returncode:
        yield Tmpfs(path)
        subprocess.run(["umount", "--lazy", path], check=True)
    else:
        yield (limit := FileSizeLimit(path))
        limit.allow(PLENTY)


def experiment(folder, shape, **changes):
    settings = {"cycles": {"start": 0, "end": 2, "every": 1}, "analysis": {}, "free_run": None, "noise": None}
    config = small_twin(
        folder, **settings | changes, ensemble={"members": "ens.nc"}, twin=None, observations={}
    )
    values = np.random.default_rng(0).normal(size=(3, *shape))
    xr.Dataset({"u": (("member", "y", "x"), values)}).to_netcdf(folder / "ens.nc")
    return config


def assert_unharmed(results, expected):
    found = stored_files(results)
    assert not [path for path in found if found[path] != expected[path]]


# Small files are written in one piece, and large ones by the NetCDF library, which hides why it failed.
@pytest.mark.parametrize(
    ("shape", "changes", "step"),
    [
        ((6, 8), {"jobs": {"members": "all"}}, 30_000),
        ((200, 300), {"jobs": {"members": "all", "cycles": 2}}, 1_500_000),
    ],
)
def test_wherever_the_disk_fills_it_is_named_and_nothing_is_harmed(tmp_path, disk, shape, changes, step):
    config, stops = experiment(tmp_path, shape, **changes), 0
    expected = stored_files(run_in_process(config, "output=whole").path)
    for size in range(step, PLENTY, step):
        disk.allow(size)
        try:
            run_in_process(config, "output=disk/results")
            break
        except (EnkfError, OSError, RuntimeError) as error:
            assert disk.words in explain(error, disk.path)
        finally:
            disk.allow(PLENTY)
        stops += 1
        assert_unharmed(disk.path / "results", expected)
    assert stops >= disk.fewest_stops
    assert stored_files(disk.path / "results") == expected


def test_a_program_that_cannot_write_and_does_not_say_why_costs_no_member(tmp_path, disk):
    if type(disk) is not Tmpfs:
        pytest.skip("needs a tmpfs")
    command = "test {member} != 2 || head -c 9000000 /dev/zero >large 2>/dev/null; cp {input} {output}"
    config = external.experiment(tmp_path, {"command": command}, failures=1, output="disk/results")
    disk.allow(2_000_000)
    with pytest.raises(OSError, match="No space left"):
        run_in_process(config, "ensemble.size=3")
    assert not list(disk.path.rglob("failed_*"))


def test_the_command_says_so_and_goes_on_once_there_is_room(tmp_path, disk):
    config = experiment(tmp_path, (200, 300), jobs={"members": "all", "cycles": 2})
    whole = run_in_process(config, "output=whole", report=True).path
    disk.allow(6_000_000)
    assert disk.words in enkf("run", config, "--set", "output=disk/results", fails=True)
    disk.allow(PLENTY)
    assert_unharmed(disk.path / "results", stored_files(whole))
    enkf("run", config, "--set", "output=disk/results")
    assert stored_files(disk.path / "results") == stored_files(whole)
