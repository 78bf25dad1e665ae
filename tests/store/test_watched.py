"""Input files that change while the run goes on."""

import os
import re

import numpy as np
import pytest
import xarray as xr
from support.external import experiment
from support.helpers import BATCHED, assert_same_bits, run_in_process, write_table

from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.driver.prepare import lock_and_prepare
from enkf_tasks.stages import Job
from enkf_tasks.stages.cycle import CYCLE, start
from enkf_tasks.stages.forecast import forecast
from enkf_tasks.store import watched
from enkf_tasks.store.folder import RunFolder

# If there is a file named new.nc, the model puts it in the place of the forcing during cycle 2.
WIND = """
import os
def step(state, start, end):
    if end == 2 and os.path.exists("new.nc"):
        os.replace("new.nc", "wind.nc")
    return {"u": state["wind"] + 0 * state["u"]}
"""
OPERATOR = (
    "from helper import factor\ndef observe(state, observations):\n    return factor * state['u'][:, :1]\n"
)


def write_wind(path, first):
    """The wind is its record's time. A record holds until the next, so cycle k gets k - 1."""
    times = np.arange(first, 9.0)
    wind = times[:, None] * np.ones(5)
    xr.Dataset({"wind": (("time", "x"), wind)}, {"time": times, "x": np.arange(5.0)}).to_netcdf(path)


def windy(folder, **changes):
    write_wind(folder / "wind.nc", 0)
    cycles, forcing = {"start": 0, "end": 4, "every": 1}, {"wind": {"file": "wind.nc"}}
    return experiment(folder, {}, WIND, cycles=cycles, forcing=forcing, **changes)


def prepared(config):
    """Return the folder of a run whose initial ensemble is made."""
    file = load_config(config)
    lock_and_prepare(file)[1].release()
    with Job(folder := RunFolder(file.output)) as job:
        start(job)
    return folder


def test_a_job_of_many_cycles_finishes_none_with_replaced_forcing(tmp_path):
    config = windy(tmp_path, jobs=BATCHED)
    write_wind(tmp_path / "new.nc", -20)
    with pytest.raises(EnkfError, match=r"wind.nc \(forcing.wind.file\) was changed while the run went on"):
        run_in_process(config)
    assert RunFolder(tmp_path / "results").finished() < 2
    np.testing.assert_allclose(run_in_process(config).forecast["u"][:, 0, 0], [0, 1, 2, 3])


def test_a_forecast_from_a_changed_file_is_discarded_even_if_the_file_is_put_back(tmp_path):
    config = windy(tmp_path)
    folder, original = prepared(config), (tmp_path / "wind.nc").read_bytes()
    write_wind(tmp_path / "new.nc", -20)
    with Job(folder) as job, Job(folder) as other:
        for step in CYCLE:
            step(job, 1)
        with pytest.raises(EnkfError, match="was changed"):
            forecast(job, 2, range(1, 2))
        (tmp_path / "wind.nc").write_bytes(original)
        with pytest.raises(EnkfError, match="was changed"):
            forecast(other, 2, range(2, 3))
    assert folder.cycle(2).forecast.members("0001").exists()
    lock_and_prepare(load_config(config))[1].release()
    assert folder.started_cycles() == [0, 1]
    assert_same_bits(run_in_process(config), run_in_process(config, "output=undisturbed"))


@pytest.fixture
def furnished(tmp_path):
    """Return the prepared folder of a command model that has a file of every kind."""
    texts = {
        "go.sh": "cp $1 $2\n",
        "nml": "{end}\n",
        "depth": "5\n",
        "rain.csv": "time,rain\n0,1\n1,1\n2,1\n",
    }
    for name, text in (texts | {"h.py": OPERATOR, "helper.py": "factor = 1\n"}).items():
        (tmp_path / name).write_text(text)
    model = {"command": "sh go.sh {input} {output} {rain}", "templates": "nml", "static": "depth"}
    source = {"files": "obs.csv", "variable": "u", "operator": "h.py:observe", "error": 1}
    return prepared(
        experiment(tmp_path, model, forcing={"rain": {"file": "rain.csv"}}, observations={"a": source})
    )


def test_each_kind_of_file_is_named_although_its_size_and_time_stamp_stay(furnished, tmp_path):
    keys = {"go.sh": "model.command", "nml": "model.templates", "depth": "model.static"}
    keys |= {"rain.csv": "forcing.rain.file"} | dict.fromkeys(
        ("h.py", "helper.py"), "observations.a.operator"
    )
    for name, key in keys.items():
        path = tmp_path / name
        original, stat = path.read_bytes(), path.stat()
        path.write_bytes(original[:-1] + b" ")
        os.utime(path, ns=(stat.st_atime_ns, stat.st_mtime_ns))
        with pytest.raises(EnkfError, match=re.escape(f"{path} ({key}) was changed")):
            watched.InputWatch(furnished).check()
        furnished.changed_input.unlink()
        path.write_bytes(original)
    (tmp_path / "depth").unlink()
    with Job(furnished) as job, pytest.raises(EnkfError, match=r"depth \(model.static\) went missing"):
        forecast(job, 1, range(1, 2))


def test_a_touch_and_later_data_spoil_nothing_and_a_touched_file_is_read_once(
    furnished, tmp_path, monkeypatch
):
    for name in ("go.sh", "nml", "depth", "h.py"):
        os.utime(tmp_path / name, (0, 0))
    write_table(tmp_path / "obs.csv", time=[0.75, 1.5, 3], x=[0.5, 3, 3], value=[2, 3, 4])
    watched.InputWatch(furnished).check()
    with monkeypatch.context() as patch:
        patch.delattr(watched, "checksum")
        watched.InputWatch(furnished).check()
    with (tmp_path / "rain.csv").open("a") as table:
        table.write("3,1\n")
    watched.InputWatch(furnished).check()
    assert not furnished.changed_input.exists()


@pytest.mark.parametrize(("added", "harmless"), [("\n3,1\n", True), ("7\n", False)])
def test_a_table_may_gain_lines_but_its_last_number_may_not_gain_digits(tmp_path, added, harmless):
    (path := tmp_path / "rain.csv").write_text("time,rain\n2,1")
    (file,) = watched.measure_files(RunFolder(tmp_path), [watched.WatchedFile("a", str(path), may_grow=True)])
    path.write_text("time,rain\n2,1" + added)
    assert (file.change(watched._stamp(str(path))) is None) == harmless


def test_a_very_large_file_is_judged_by_its_time_stamp(tmp_path, monkeypatch):
    monkeypatch.setattr(watched, "_LARGEST_CHECKSUMMED", 3)
    (path := tmp_path / "wind.nc").write_text("large")
    (file,) = watched.measure_files(RunFolder(tmp_path), [watched.WatchedFile("a", str(path))])
    path.chmod(0o600)
    assert file.change(watched._stamp(str(path))) is None
    os.utime(path, (0, 0))
    assert file.change(watched._stamp(str(path))) == "was written to or touched"
