"""External programs as models. The yardstick is the same model as a Python function."""

import json
import re

import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr
from support.external import experiment
from support.helpers import assert_same_bits, enkf, run_in_process, snapshot, write_table

from enkf_tasks import EnkfError, open_run
from enkf_tasks.config.load import load_config
from enkf_tasks.planning.experiment import plan_experiment

FUNCTION = """
import numpy as np
def step(state, start, end):
    return {"u": state["k"][:, None] * state["u"] + np.sin(state["u"]) * (end - start)}
"""
PROGRAM = """
import shutil, sys, netCDF4, numpy as np
k, dt = map(float, open("in.txt").read().split())
shutil.copy(sys.argv[1], sys.argv[2])
with netCDF4.Dataset(sys.argv[2], "r+") as file:
    u = file["u"][:]
    file["u"][:] = k * u + np.sin(u) * dt
    file["runs"][...] += 1
print("all went well")
"""
COPY = "cp {input} {output}"


@pytest.mark.slow
def test_a_program_gives_the_bits_of_the_same_model_as_a_function(tmp_path):
    settings = {
        "ensemble": {"size": 2, "first_guess": "start.nc", "spin_up": 0.5},
        "noise": {"u": {"std": 0.5, "length": 2, "time": 1}},
        "parameters": {"k": {"mean": 0.8, "std": 0.1}},
        "twin": True,
        "free_run": True,
        "smoother": {"lag": 1},
    }
    function = run_in_process(experiment(tmp_path / "a", {"step": 0.5}, FUNCTION, **settings))
    folder = tmp_path / "it's {a} $b; é"
    model = {"command": "python model.py {input} {output}", "step": 0.5, "templates": "in.txt.template"}
    config = experiment(folder, model, **settings)
    (folder / "model.py").write_text(PROGRAM)
    (folder / "in.txt.template").write_text("{k} {seconds}")
    before = snapshot(folder)
    run = run_in_process(config, "jobs.members=all", report=True)
    assert_same_bits(function, run)
    estimate = json.loads((run.path / "summary.json").read_text())["parameters"]["k"]["final"]
    last = run.analysis["k"][-1].values
    assert estimate == pytest.approx({"mean": last.mean(), "spread": last.std(ddof=1)})
    assert before.items() <= snapshot(folder).items()
    assert (run.path / "logs/model_000002_forecast_0001.log").read_text().count("all went well") == 2
    assert not list((run.path / "work").iterdir())
    with netCDF4.Dataset(run.path / "cycles/000002/analysis/restart_0002/input.nc") as restart:
        assert (restart.data_model, restart.title, restart["runs"][...]) == ("NETCDF3_CLASSIC", "mine", 5)
        np.testing.assert_array_equal(restart["u"][:].data, run.analysis["u"][-1, 1].fillna(-99))


def test_the_folder_is_fresh_and_furnished_and_the_placeholders_are_right(tmp_path):
    model = {
        "command": (
            "./go.sh notes.txt {member:02d} {start} {end:%d.%m.} {seconds} {days} {cycle} {tasks} {name}"
        ),
        "input": "IN/restart.nc",
        "output": "OUT/restart_*.nc",
        "static": ["grids", "depth*.txt", "notes.txt"],
        "templates": {"nml/run": "run.nml"},
        "options": {"name": "a b; c"},
        "resources": {"threads": 3, "tasks": 2},
    }
    cycles = {"start": "2001-02-29", "end": "2001-03-01", "every": "2 days", "calendar": "360_day"}
    config = experiment(tmp_path, model, cycles=cycles, observations=None)
    (tmp_path / "grids").mkdir()
    for name in ("grids/g", "depth1.txt", "notes.txt"):
        (tmp_path / name).write_text(name)
    (tmp_path / "run.nml").write_bytes(b"! 5\xb0C\r\nn={member} ")
    (tmp_path / "go.sh").write_text(
        '#!/bin/sh\nprintf "<%s>" "$@" $OMP_NUM_THREADS $(ls -F)\ncat grids/g depth1.txt notes.txt nml/run\n'
        "mv IN/restart.nc OUT/restart_0042.nc\n"
    )
    with pytest.raises(EnkfError, match=r"go.sh is not executable"):
        run_in_process(config)
    (tmp_path / "go.sh").chmod(0o755)
    log = (run_in_process(config).path / "logs/model_000001_forecast_0002.log").read_bytes()
    assert b"<notes.txt><02><2001-02-29T00:00:00><01.03.><172800><2><1><2><a b; c><3>" in log
    listed = set(re.findall(rb"<(.*?)>", log)[10:])
    assert listed == {b"IN/", b"OUT/", b"depth1.txt@", b"grids@", b"nml/", b"notes.txt@"}
    assert log.endswith(b"grids/gdepth1.txtnotes.txt! 5\xb0C\r\nn=2 ")


def test_a_state_may_span_files_and_other_files_are_carried_along(tmp_path):
    model = {
        "command": "cp {input} {output}; cp {input3} {output3}; (cat {input2}; echo {cycle}) > {output2}"
    }
    members = ["u?.nc", "count?.txt", "v?.nc"]
    config = experiment(tmp_path, model, state=["u", "v"], ensemble={"members": members})
    for member in (1, 2, 3):
        for name, factor in (("u", 1), ("v", -2)):
            xr.Dataset({name: ("x", np.full(5, factor * member**2.0))}).to_netcdf(
                tmp_path / f"{name}{member}.nc"
            )
        (tmp_path / f"count{member}.txt").write_text(f"member {member}\n")
    run = run_in_process(config, report=True)
    assert (run.forecast["v"][1] == run.analysis["v"][0]).all() and (
        run.analysis["u"] != run.forecast["u"]
    ).all()
    last = run.path / "cycles/000002/analysis/restart_0003"
    assert (last / "input2.txt").read_text() == "member 3\n1\n2\n"
    np.testing.assert_allclose(xr.load_dataset(last / "input3.nc")["v"], -2 * run.analysis["u"][1, 2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "reads", ["IN/rain.csv", "rain.csv", "{here}/IN/rain.csv", "other/rain.csv", "r.csv"]
)
def test_the_model_finds_its_own_forcing_and_restart_among_static_files(tmp_path, reads):
    model = {
        "command": f"cat IN/depth {reads}; test ! -e IN/new.nc; cp IN/start.nc IN/new.nc",
        "input": "IN/start.nc",
        "output": "IN/new.nc",
        "static": {"IN": "IN", "other": "IN", "r.csv": "IN/rain.csv"},
    }
    config = experiment(tmp_path, model, forcing={"rain": {"file": "IN/rain.csv", "noise": {"std": 1}}})
    (tmp_path / "IN").mkdir()
    write_table(tmp_path / "IN/rain.csv", time=[0, 1, 2], rain=5.0)
    for name in ("depth", "start.nc", "new.nc"):
        (tmp_path / "IN" / name).write_text("deep\n")
    before = snapshot(tmp_path / "IN")
    run = run_in_process(config)
    log = (run.path / "logs/model_000001_forecast_0002.log").read_text()
    rain = float(log.partition("deep\ntime,rain\n0,")[2].split()[0])
    assert rain == pytest.approx(5 + float(run.forecast["rain_noise"][0, 1]))
    assert snapshot(tmp_path / "IN") == before


def test_a_file_left_beside_the_config_never_passes_for_output(tmp_path):
    config = experiment(tmp_path, {"command": "test -f {input}; mv left.nc {output}"})
    (tmp_path / "left.nc").write_bytes((tmp_path / "start.nc").read_bytes())
    first, second = plan_experiment(load_config(config), cycling=True).notes
    assert "names 'left.nc'" in first and "not told how long to run" in second
    with pytest.raises(EnkfError, match=r"If it reads 'left.nc', list that in model.static"):
        run_in_process(config)


SPOIL = "; python -c \"import netCDF4 as n; f = n.Dataset('{output}', 'r+'); %s; f.close()\""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "message"),
    [
        (
            f"echo out of memory; (exit 3) | cat; {COPY}",
            r"(?s)member 1 from 0 to 1 .cycle 1. in each of 2 tries: .*exit code 3.*  out of memory",
        ),
        (f"kill -SEGV $$; {COPY}", "Segmentation fault"),
        ("cp {input} other.nc # {output}", r"wrote no 'output.nc' \(model.output\), but other.nc"),
        ("head -c -8 {input} > {output}", "is truncated"),
        (COPY + SPOIL % "f['u'][0] = float('nan')", "NaN or missing in 1 active cells"),
        (COPY + SPOIL % "f.renameVariable('u', 'w')", "has no variable 'u'"),
    ],
    ids=range(6),
)
def test_a_failure_is_told_with_its_member_and_its_log_and_its_folder_stays(tmp_path, command, message):
    with pytest.raises(EnkfError, match=message):
        run_in_process(experiment(tmp_path, {"command": command}))
    assert len(list(tmp_path.glob("results/work/*/*/input.nc"))) == 1


def test_a_model_may_work_in_place_but_must_work(tmp_path):
    model = {"command": "true", "input": "r.nc", "output": "r.nc"}
    with pytest.raises(EnkfError, match=r"left r.nc untouched"):
        run_in_process(experiment(tmp_path, model))
    run = run_in_process(experiment(tmp_path, model | {"command": "touch r.nc"}))
    xr.testing.assert_equal(run.forecast["u"][0].drop_vars("time"), run.initial["u"])


@pytest.mark.slow
def test_a_hung_model_is_ended_with_its_children_and_tried_again_in_a_fresh_folder(tmp_path):
    line = (
        "test ! -e junk; touch junk; if mkdir {here}/once; then sleep 99 & echo $! > {here}/pid; wait; fi; "
    )
    config = experiment(tmp_path / "a", {"command": line + COPY, "timeout": 2, "retries": 0})
    with pytest.raises(EnkfError, match="time limit of 2 s"):
        run_in_process(config)
    child = int((tmp_path / "a/pid").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE
    (tmp_path / "a/once").rmdir()
    undisturbed = run_in_process(experiment(tmp_path / "b", {"command": COPY}))
    assert_same_bits(run_in_process(config, "model.retries=1"), undisturbed)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"command": "nowhere {input} {output}"}, "no program 'nowhere'"),
        ({"command": "A=1 ./nowhere {input} {output}"}, r"no program './nowhere'"),
        ({"command": "python nowhere.py {input} {output}"}, r"no file 'nowhere.py'"),
        ({"command": "cp {input} '{output}"}, "not valid shell code"),
        ({"command": "cp {inptu} {output}"}, "Did you mean 'input'"),
        ({"command": "cat {input}"}, "not told its output file"),
        ({"options": {"dt": 1}}, "model.options.dt would have no effect"),
        ({"options": {"member": 1}}, "is a standard placeholder"),
        ({"templates": "obs.txt"}, "model.templates: no file matches"),
        ({"templates": "start.nc"}, "not plain text"),
        ({"static": {"input.nc": "start.nc"}}, "two files would be called 'input.nc'"),
        ({"static": {"d": "start.nc"}, "output": "d/out.nc"}, "inside the file 'd'"),
        ({"output": "../out.nc"}, "outside the member's own folder"),
        ({"output": "out*.nc"}, "is a pattern"),
        ({"input": ["a", "b"]}, "a name for each of a member's files"),
        ({"timeout": "soon"}, "model.timeout: 'soon' is not"),
        ({"resources": {"memory": "4"}}, "not a size"),
        ({"resources": {"nodes": 2}}, "more nodes than tasks"),
        ({"command": None, "builtin": "vorticity", "history": "h"}, "belongs to a `command`"),
    ],
)
def test_a_mistake_is_found_without_running_the_model(tmp_path, model, message):
    with pytest.raises(EnkfError, match=message):
        plan_experiment(load_config(experiment(tmp_path, {"command": COPY} | model)), cycling=True)


def test_an_edited_script_or_template_is_a_change_and_a_new_time_limit_is_none(tmp_path):
    config = experiment(tmp_path, {"command": "sh go.sh {input} {output}", "templates": "nml"})
    for name, text in {"go.sh": "cp $1 $2\n", "nml": "{member}"}.items():
        (tmp_path / name).write_text(text)
    run_in_process(config, "cycles.end=1")
    run_in_process(config, "model.timeout=1 hour", "model.resources.memory=1 GB")
    for name, key in {"go.sh": "model.command", "nml": "model.templates"}.items():
        (tmp_path / name).write_text((tmp_path / name).read_text() + "\n")
        with pytest.raises(
            EnkfError, match=rf"the content of {key} \({name}\) has changed, which affects cycle 1"
        ):
            run_in_process(config)


@pytest.mark.slow
def test_snakemake_is_given_the_resources_and_a_moved_run_resumes_after_a_failure(tmp_path):
    resources = {"threads": 2, "tasks": 4, "nodes": 2, "memory": "1.5 GB"}
    model = {"command": "test {cycle} = 1 -o -d {here}/mended; " + COPY, "resources": resources}
    config = experiment(tmp_path / "a", model)
    assert "member 1 from 1 to 2" in enkf("run", config, "--set", "jobs.members=all", fails=True)
    log = (tmp_path / "a/results/logs/snakemake.log").read_text()
    asked = re.search(r"rule forecast:.*?resources: (.*?)\n", log, re.DOTALL)[1].split(", ")
    assert {"tasks=4", "cpus_per_task=2", "nodes=2", "mem_mb=1536", "mpi=srun"} <= set(asked)
    (tmp_path / "a/mended").mkdir()
    (tmp_path / "a").rename(tmp_path / "b")
    enkf("run", tmp_path / "b/config.yaml")
    assert not (tmp_path / "b/results/work").exists()
    assert_same_bits(
        open_run(tmp_path / "b/results"), run_in_process(experiment(tmp_path / "c", {"command": COPY}))
    )


def test_what_a_restart_file_cannot_hold_is_reported(tmp_path):
    config = experiment(
        tmp_path, {"command": COPY}, ensemble={"members": "m?.nc"}, analysis={"outliers": "none"}
    )
    for member in (1, 2):
        # The observations draw the analysis far above the largest value that can be packed, 0.327.
        packing = {"u": {"dtype": "i2", "scale_factor": 1e-5, "_FillValue": -32768}}
        xr.Dataset({"u": ("x", np.full(5, 0.6 * member - 0.9))}).to_netcdf(
            tmp_path / f"m{member}.nc", encoding=packing
        )
    run = run_in_process(config, report=True)
    (finding,) = json.loads((run.path / "summary.json").read_text())["findings"]
    assert (run.analysis["u"][0] > 0.33).all() and (run.forecast["u"][1] < 0.33).all()
    assert finding["code"] == "packed_range" and finding["message"].startswith("10 values of 'u'")


def test_whole_numbers_that_would_lose_the_noise_are_pointed_out(tmp_path):
    config = experiment(tmp_path, {"command": COPY + " # {end}"}, state=["u", "runs"])
    assert plan_experiment(load_config(config), cycling=True).notes == [
        "'runs' is stored as whole numbers, so its files lose any change of under 0.5."
    ]
    xr.Dataset({"rain": ("time", [1, 1, 1])}, {"time": [0, 1, 2]}).to_netcdf(tmp_path / "f.nc")
    (tmp_path / "f.txt").write_text("time rain\n   0  1\n   1  1\n   2  1\n")
    for name in ("f.nc", "f.txt"):
        with pytest.raises(EnkfError, match="too few digits"):
            plan_experiment(
                load_config(config, [f"forcing.rain={{file: {name}, noise: {{std: 0.2}}}}"]), cycling=True
            )
        plan_experiment(
            load_config(config, [f"forcing.rain={{file: {name}, noise: {{std: 3}}}}"]), cycling=True
        )


def test_a_script_is_found_after_an_apostrophe_in_a_comment_or_a_here_document(tmp_path):
    line = "# don't\ncat <<EOF\n5\" of {title}\nEOF\nsh go.sh {input} {output} 'a' \"b\""
    config = experiment(tmp_path, {"command": line, "options": {"title": "snow *"}})
    (tmp_path / "go.sh").write_text("cp $1 $2\n")
    log = run_in_process(config).path / "logs/model_000001_forecast_0001.log"
    assert log.read_text().endswith('5" of snow *\n')
