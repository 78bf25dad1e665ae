"""A job of many cycles gives the same results, and stops in the same place, with its helper as without."""

import pytest
from support.helpers import BATCHED, assert_same_bits, enkf, run_in_process, small_twin

from enkf_tasks import open_run

# The file `stop` names the run that fails in cycle 3. The model runs in a child of the process that calls it.
MODEL = """
import os, pathlib, signal
HERE = pathlib.Path(__file__).parent
def step(state, start, end, who="members"):
    (HERE / f"{who}.pid").write_text(str(os.getppid()))
    if end == 3 and (HERE / "stop").read_text() == who:
        raise ValueError("no further")
    if end == 3 and (HERE / "stop").read_text() == f"killed {who}":
        os.kill(os.getppid(), signal.SIGKILL)
    return {"u": 0.9 * state["u"]}
"""


@pytest.mark.slow
def test_either_process_may_fail_and_the_run_goes_on_to_the_same_bits(tmp_path):
    config = small_twin(
        tmp_path, jobs=BATCHED, twin={"options": {"who": "truth"}}, cycles={"start": 0, "end": 5, "every": 1}
    )
    (tmp_path / "model.py").write_text(MODEL)
    for stop, words, finished in (
        ("killed truth", "helper process was ended by a signal", 0),
        ("truth", "no further", 2),
        ("members", "no further", 2),
    ):
        (tmp_path / "stop").write_text(stop)
        assert words in enkf("run", config, "--cores", 2, fails=True)
        assert open_run(tmp_path / "results").diagnostics.sizes.get("time", 0) == finished
    (tmp_path / "stop").write_text("")
    enkf("run", config, "--cores", 2)
    assert (tmp_path / "truth.pid").read_text() != (tmp_path / "members.pid").read_text()
    assert_same_bits(open_run(tmp_path / "results"), run_in_process(config, "output=alone"))
