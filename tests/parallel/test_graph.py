"""The graph on dask's threads: the order of its work, what a failure leaves, and the memory that it holds."""

import threading
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from support.helpers import write_config, write_members, write_table

from enkf_tasks.cli.analyse import analyse
from enkf_tasks.config.load import load_config
from enkf_tasks.parallel.graph import Threads
from enkf_tasks.stages import cycle


class Squares:
    """Work that notes all that is done to it."""

    chunks, outputs = 40, (Path("a"), Path("b"))

    def __init__(self, failing=None):
        self.failing, self.events, self.held, self.most_held = failing, [], 0, 0
        self.lock = threading.Lock()

    def compute(self, chunk):
        if chunk == self.failing:
            raise ZeroDivisionError
        with self.lock:
            self.held += 1
            self.most_held = max(self.most_held, self.held)
        return {"square": np.array(chunk**2)}

    def write(self, chunk, arrays):
        with self.lock:
            self.held -= 1
            self.events.append(chunk)
        return {"sum": int(arrays["square"])}

    @contextmanager
    def reading(self):
        yield self.compute

    @contextmanager
    def writing(self, outputs):
        try:
            yield self.write
        except ZeroDivisionError:
            self.events.append("discarded")
            raise
        self.events.append(outputs)


@pytest.mark.parametrize("threads", [1, 3])
def test_each_chunk_is_written_once_before_the_outputs_appear_and_few_are_held(threads):
    work = Squares()
    assert Threads(threads).run(lambda: work) == {"sum": 39 * 40 * 79 // 6}
    assert sorted(work.events[:-1]) == list(range(40)) and work.events[-1] == range(2)
    assert work.most_held <= threads


def test_threads_take_the_chunks_in_order():
    """Two threads go in step, so that the system's scheduling decides nothing but the order within a pair."""
    work, in_step = Squares(), threading.Barrier(2, timeout=60)
    write = work.write
    work.write = lambda *given: [write(*given), in_step.wait()][0]
    Threads(2).run(lambda: work)
    assert [chunk // 2 for chunk in work.events[:-1]] == [chunk // 2 for chunk in range(40)]


@pytest.mark.parametrize("threads", [1, 3])
def test_after_a_failure_no_output_appears_and_no_task_writes_on(threads):
    work = Squares(failing=20)
    with pytest.raises(ZeroDivisionError):
        Threads(threads).run(lambda: work)
    assert work.events[-1] == "discarded" and range(2) not in work.events


@pytest.mark.slow
@pytest.mark.parametrize("localisation", [None, {"radius": 40}])
def test_the_analysis_of_an_ensemble_far_larger_than_memory_stays_within_it(
    tmp_path, monkeypatch, localisation
):
    """NumPy reports its arrays to tracemalloc, so this is what the threads really hold together."""
    random = np.random.default_rng(0)
    ensemble = write_members(tmp_path, {"u": (("z", "y", "x"), random.random((20, 25, 250, 250)))})
    at = {"x": random.uniform(0, 249, 300), "y": random.uniform(0, 249, 300), "z": 0}
    source = {"files": write_table(tmp_path / "a.csv", **at, value=0.5), "variable": "u", "error": 0.3}
    settings = {"localisation": localisation}
    config = write_config(
        tmp_path, state=["u"], ensemble=ensemble, observations={"a": source}, analysis=settings
    )
    peaks = []

    def measured(*arguments):
        tracemalloc.start()
        try:
            cycle.analyse(*arguments)
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
        finally:
            tracemalloc.stop()

    monkeypatch.setattr("enkf_tasks.cli.analyse.analyse_cycle", measured)
    for memory in ("null", "120 MB", "50 MB"):
        analyse(load_config(config, [f"memory={memory}"]), cores=4)
    assert peaks[0] > 120 > peaks[1] and peaks[2] < 50
