"""Stored files that were damaged or deleted after their cycle had finished."""

import re
import shutil

import numpy as np
import pytest
import xarray as xr
from support.helpers import assert_same_bits, run_in_process, small_twin

from enkf_tasks import EnkfError, open_run
from enkf_tasks.ensemble import templates
from enkf_tasks.report.estimates import write_estimates
from enkf_tasks.stages import Job
from enkf_tasks.stages.weights import weights
from enkf_tasks.store import integrity
from enkf_tasks.store.audit import audit, inventory_matches
from enkf_tasks.store.folder import RunFolder
from enkf_tasks.store.variables import read_variables


def truncate(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def flip(path, at=-60):
    """One bit, which in a member file belongs to a value."""
    data = bytearray(path.read_bytes())
    data[max(at, -len(data))] ^= 1
    path.write_bytes(data)


def delete(path):
    path.unlink()


HARMS = pytest.mark.parametrize("harm", [truncate, flip, delete])


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    changes = {
        "jobs": {"members": 3, "cycles": 9},
        "cycles": {"start": 0, "end": 4, "every": 1},
        "analysis": {},
    }
    return run_in_process(small_twin(tmp_path_factory.mktemp("sound"), **changes))


@pytest.fixture
def results(sound, tmp_path):
    return shutil.copytree(sound.path.parent, tmp_path / "copy") / "results"


def named(path, cycle):
    return pytest.raises(EnkfError, match=rf"{re.escape(str(path))} is .*--redo-from {cycle} ")


@pytest.mark.slow
@HARMS
@pytest.mark.parametrize("long_and_finished", [False, True])
def test_every_file_of_a_cycle_is_missed(results, harm, long_and_finished, monkeypatch):
    folder = RunFolder(results)
    plan = folder.read_plan()
    if long_and_finished:
        monkeypatch.setattr("enkf_tasks.store.audit._LONG_RUN", 4)
        folder.summary.write_text('{"cycles": 4}')
    paths = [path for path in folder.cycle(2).path.rglob("*") if path.is_file()]
    assert len(paths) > 20
    for path in [*paths, folder.cycle(2).window]:
        assert audit(folder, plan, plan) == [] and inventory_matches(folder) == long_and_finished
        original = path.read_bytes()
        harm(path)
        try:
            said = audit(folder, plan, plan)
        except EnkfError as error:
            said = [str(error)]
        # A reanalysis without its marker is simply made again.
        if (path, harm) != (folder.cycle(2).reanalysed, delete):
            assert len(said) == 1 and re.match(rf"{path} is .*--redo-from 2 ", said[0])
        path.write_bytes(original)


@pytest.mark.slow
@HARMS
@pytest.mark.parametrize(
    ("name", "attribute"),
    [
        ("cycles/000002/analysis/member_0004-0005.nc", "analysis"),
        ("cycles/000002/truth/member_0000.nc", "truth"),
        ("cycles/000002/reanalysis/member_0001-0003.nc", "reanalysis"),
        ("cycles/000002/diagnostics.npz", "diagnostics"),
        ("observations/000002.npz", "observations"),
    ],
)
def test_open_run_names_what_it_needs(results, harm, name, attribute):
    harm(results / name)
    with named(results / name, 2):
        found = getattr(open_run(results), attribute)
        found.compute()


@HARMS
def test_large_files_are_checked_too(results, harm, monkeypatch):
    monkeypatch.setattr(integrity, "SMALL", 100)
    monkeypatch.setattr(integrity, "_ALWAYS_CHECKED_BYTES", 100)
    harm(path := results / "cycles/000002/forecast/member_0001-0003.nc")
    forecast = open_run(results).forecast
    assert np.isfinite(forecast["u"].isel(time=0)).all()
    with named(path, 2):
        forecast.compute()


@HARMS
def test_the_estimates_name_what_they_need(results, harm):
    harm(path := results / "cycles/000003/analysis/moments.nc")
    folder = RunFolder(results)
    with named(path, 3):
        write_estimates(folder, folder.read_plan(), read_variables(folder.variables))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "harm", "change"),
    [
        ("cycles/000004/analysis/member_0001-0003.nc", flip, "cycles.end=5"),
        ("cycles/000003/forecast/predicted_0004-0005.npz", delete, "cycles.end=5"),
        ("cycles/000001/weights.npy", flip, "smoother.lag=3"),
        ("cycles/000002/diagnostics.npz", delete, "seed=3"),
    ],
)
def test_a_run_names_what_it_needs_and_the_advice_mends_it(results, sound, name, harm, change):
    harm(results / name)
    config, cycle = results.with_name("config.yaml"), int(name.split("/")[1])
    with named(results / name, cycle):
        run_in_process(config, change)
    assert_same_bits(run_in_process(config, redo_from=str(cycle)), sound)


def test_a_run_goes_on_without_members_that_nothing_needs(results, capfd):
    delete(path := results / "cycles/000001/forecast/member_0001-0003.nc")
    assert run_in_process(results.with_name("config.yaml"), "cycles.end=5").analysis.sizes["time"] == 5
    assert str(path) in "".join(capfd.readouterr())


def test_the_last_marker_is_missed_once_a_report_has_counted_it(results):
    (results / "summary.json").write_text('{"cycles": 4}')
    delete(path := results / "cycles/000004/diagnostics.npz")
    with named(path, 4):
        open_run(results).analysis.compute()


@pytest.mark.parametrize("name", ["layout.npz", "run.json"])
def test_the_files_of_the_whole_run_are_named(results, name):
    truncate(results / name)
    with pytest.raises(EnkfError, match=rf"{name} is damaged.*(--redo-from 5 makes it again|Restore it)"):
        open_run(results)


@pytest.mark.slow
def test_a_lost_static_ensemble_is_named_and_the_advice_mends_it(tmp_path):
    past = np.random.default_rng(0).normal(size=(4, 6, 8))
    xr.Dataset({"u": (("time", "y", "x"), past)}, {"time": range(4)}).to_netcdf(tmp_path / "past.nc")
    config = small_twin(
        tmp_path, analysis={"scheme": "hybrid", "static": {"files": "past.nc"}}, smoother=None
    )
    (path,) = run_in_process(config, "cycles.end=1").path.glob("static/*")
    delete(path)
    with named(path.with_name("member_0001*.nc"), 2):
        weights(Job(RunFolder(tmp_path / "results")), 1)
    assert_same_bits(run_in_process(config, redo_from="2"), run_in_process(config, "output=whole"))


def test_a_file_that_differs_from_its_template_is_left_to_the_library(results):
    variables = tuple(read_variables(results / "layout.npz"))
    data = (results / "cycles/000002/analysis/member_0001-0003.nc").read_bytes()
    assert templates.template_for(variables, ("",), 3).fits(data)
    assert templates.image_of(data.replace(b"realization", b"realisation")) is None
