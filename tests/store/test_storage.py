import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.helpers import run_in_process, small_twin

from enkf_tasks import EnkfError, open_run
from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.grids.grid import Axis, Grid
from enkf_tasks.parallel.chunks import split
from enkf_tasks.store.atomic import writing
from enkf_tasks.store.lock import DriverLock, JobLock


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    (tmp_path / "a").write_text("old")
    with pytest.raises(OSError), writing(tmp_path / "a") as partial:
        partial.write_text("half")
        raise OSError
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a", "old")]


@given(st.lists(st.integers(1, 7), max_size=4), st.integers(1, 100))
def test_blocks_cover_every_cell_once_and_respect_their_size(shape, cells):
    grid = Grid(tuple(Axis(str(i), size, "other") for i, size in enumerate(shape)))
    visits = np.zeros(shape, int)
    for block in split(grid, cells):
        visits[block] += 1
        assert visits[block].size <= cells
    assert (visits == 1).all()


@given(st.floats(-1e9, 1e9), st.sampled_from([-32768, -32767, 0, 32767]))
def test_packing_never_wraps_round_or_lands_on_the_fill_value(value, fill):
    encoding = Encoding(np.dtype("i2"), 0.01, 20.0, (np.int16(fill),), False)
    stored = encoding.decode(encoding.encode(np.array([value]))[0])[0]
    assert stored == pytest.approx(np.clip(value, 20 - 327.68, 20 + 327.67), abs=0.0151)


def test_the_lock_refuses_a_second_driver_and_the_jobs_of_an_earlier_one(tmp_path):
    first = DriverLock(tmp_path)
    with pytest.raises(EnkfError, match=r"Another run is using .* \(process \d+"):
        DriverLock(tmp_path)
    first.release()
    DriverLock(tmp_path).release()
    with pytest.raises(SystemExit, match="newer run"):
        JobLock(tmp_path, first.token)


def test_someone_elses_folder_is_left_alone(tmp_path):
    (tmp_path / "observations").mkdir()
    with pytest.raises(EnkfError, match="already holds 'observations'"):
        run_in_process(small_twin(tmp_path, output="."))


def test_a_folder_records_its_format_and_a_later_one_is_refused(tmp_path):
    run = run_in_process(small_twin(tmp_path, smoother=None))
    record = json.loads((run.path / "run.json").read_text())
    assert record["format"] == 2 and record["versions"]["numpy"] == np.__version__
    assert run.config["analysis"]["localisation"]["taper"] == "gaspari_cohn"
    (run.path / "run.json").write_text(json.dumps(record | {"format": 3}))
    with pytest.raises(EnkfError, match="Upgrade"):
        open_run(run.path)
    with pytest.raises(EnkfError, match="not a results folder"):
        open_run(tmp_path)


@given(st.floats(-1, 1), st.floats(0, 1), st.sampled_from([0.007, -0.007]))
def test_packing_keeps_a_value_inside_its_bounds(lower, share, scale):
    encoding, bounds = Encoding(np.dtype("i2"), scale, 0.1234, (), False), (lower, lower + 0.02)
    value = lower + 0.02 * share
    stored = encoding.decode(encoding.encode(np.array([value]), bounds)[0])[0]
    assert bounds[0] <= stored <= bounds[1] and abs(stored - value) <= 0.0071
