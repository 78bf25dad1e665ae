"""Every example runs, and its analysis does what its README says."""

import json
import os
import runpy
import shutil
import subprocess
import sys
import sysconfig

import h5py
import numpy as np
import pytest
import xarray as xr
from support.helpers import CHECKOUT, enkf, run_in_process

from enkf_tasks import EnkfError, open_run

pytestmark = pytest.mark.slow


def test_the_demo_improves_at_every_stage(tmp_path):
    assert "demo" in enkf("example")
    enkf("example", "demo", cwd=tmp_path)
    assert "already exists" in enkf("example", "demo", cwd=tmp_path, fails=True)
    enkf("run", "demo/config.yaml", cwd=tmp_path)
    run = open_run(tmp_path / "demo/results")
    errors = {
        stage: float(
            (
                ((getattr(run, stage).mean("member") - run.truth)["vorticity"] ** 2).mean(["x", "y"]) ** 0.5
            ).mean()
        )
        for stage in ("free_run", "forecast", "analysis", "reanalysis")
    }
    assert errors["free_run"] > errors["forecast"] > errors["analysis"] > errors["reanalysis"]
    summary = json.loads((run.path / "summary.json").read_text())
    assert summary["variables"]["vorticity"]["rmse"] == pytest.approx(errors)
    assert summary["findings"] == [] and summary["inflation"] > 1


@pytest.mark.parametrize("seed", [2, 3, 4])
def test_the_demo_does_not_owe_its_order_to_its_seed(tmp_path, seed):
    enkf("example", "demo", tmp_path)
    scores = run_in_process(tmp_path / "config.yaml", f"seed={seed}", "jobs.members=all").diagnostics.mean()
    errors = [scores[f"{stage}_state_error"] for stage in ("free_run", "forecast", "analysis", "reanalysis")]
    assert (np.diff(errors) < 0).all()


@pytest.mark.parametrize("data", ["ostia", "ersst"])
def test_sst_beats_its_free_run_on_withheld_observations(tmp_path, request, data):
    option = (
        ["--data", request.getfixturevalue("reference_data") / "ersst/sst.mnmean.nc"]
        if data == "ersst"
        else []
    )
    enkf("example", "sst", tmp_path, *option)
    enkf("run", tmp_path / "config.yaml")
    table = open_run(tmp_path / "results").observations
    withheld, used = table[table["source"] == "withheld"], table[table["source"] == "stations"]
    assert set(withheld["status"]) == {"verified"}
    assert withheld.merge(used, on=["lon", "lat"]).empty
    error = {
        stage: np.sqrt(((withheld["value"] - withheld[stage]) ** 2).mean())
        for stage in ("free_run", "forecast", "analysis", "reanalysis")
    }
    assert error["free_run"] > error["forecast"] > max(error["analysis"], error["reanalysis"])
    assert error["analysis"] < 0.8 * error["free_run"]
    # One Gaussian scale is too smooth for the errors of OSTIA, and suits the smoother ERSSTv5.
    findings = json.loads((tmp_path / "results/summary.json").read_text())["findings"]
    assert ("analysis_overconfident" in [each["code"] for each in findings]) == (data == "ostia")
    shutil.rmtree(tmp_path / "results")


def test_sst_fits_nothing_on_the_years_that_it_scores(tmp_path):
    time = xr.date_range("2000-01-01", periods=40, freq="MS", calendar="noleap", use_cftime=True)
    values = 15 + np.random.default_rng(0).normal(size=(40, 6, 9))
    data = xr.Dataset(
        {"tos": (("time", "lat", "lon"), values)},
        {"time": time, "lat": np.arange(6) * 5.0, "lon": np.arange(9) * 5.0},
    )
    for name in ("a", "b"):
        data.to_netcdf(tmp_path / "monthly.nc")
        enkf("example", "sst", tmp_path / name, "--data", tmp_path / "monthly.nc")
        data["tos"][24:] *= 2
    for file, same in {"config.yaml": True, "fit.nc": True, "start.nc": True, "withheld.csv": False}.items():
        assert ((tmp_path / "a" / file).read_bytes() == (tmp_path / "b" / file).read_bytes()) == same, file
    assert run_in_process(tmp_path / "a/config.yaml", report=True).analysis["time"].values[0] == time[24]
    data.isel(time=slice(12)).to_netcdf(tmp_path / "short.nc")
    assert "36 or more consecutive months" in enkf(
        "example", "sst", tmp_path / "c", "--data", tmp_path / "short.nc", fails=True
    )
    assert not (tmp_path / "c").exists()


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_an_example_with_no_checkout_and_no_activation(tmp_path, route):
    def call(*command, **options):
        done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    source, environment, work = tmp_path / "source", tmp_path / "an env", tmp_path / "my work"
    for name in call(
        "git", "ls-files", "--cached", "--others", "--exclude-standard", cwd=CHECKOUT
    ).splitlines():
        if (CHECKOUT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / name, source / name)
    if route == "wheel":
        call(sys.executable, "-m", "build", "--outdir", tmp_path / "dist", source)
        (package,) = (tmp_path / "dist").glob("*.whl")
    else:
        for arguments in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "test"],
        ):
            call("git", *arguments, cwd=source)
        package = f"git+{source.as_uri()}"
    call(sys.executable, "-m", "venv", environment)
    call(environment / "bin/python", "-m", "pip", "install", "--no-deps", package)
    shutil.rmtree(source)
    # The dependencies come from the tests' environment. The checkout does not, since .pth files do not nest.
    (next(environment.glob("lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    work.mkdir()
    plain = {"cwd": work, "env": {"PATH": os.defpath, "HOME": str(tmp_path)}}
    assert str(environment) in call(
        environment / "bin/python", "-c", "import enkf_tasks; print(enkf_tasks.__file__)", **plain
    )
    name, shorter = ("demo", "cycles.end=1") if route == "wheel" else ("sst", "cycles.end=2009-05-01")
    call(environment / "bin/enkf", "example", name, **plain)
    call(
        environment / "bin/enkf",
        "run",
        f"{name}/config.yaml",
        "--set",
        shorter,
        "--set",
        "jobs.members=all",
        **plain,
    )
    assert open_run(work / name / "results").analysis.sizes["time"] == 2


def test_the_command_example_finds_the_true_diffusivity(tmp_path):
    enkf("example", "command", tmp_path)
    enkf("run", tmp_path / "config.yaml")
    run = open_run(tmp_path / "results")
    before, after = run.initial["diffusivity"].values, run.analysis["diffusivity"][-1].values
    assert abs(after.mean() - 1.6e-4) < abs(before.mean() - 1.6e-4) / 3 and after.std() < before.std() / 2


def test_the_veros_example_looks_for_its_command_on_the_path_too(tmp_path, monkeypatch):
    pytest.importorskip("veros", reason="Veros is not installed")
    prepare = runpy.run_path(str(CHECKOUT / "resources/examples/veros/prepare.py"))["prepare"]
    monkeypatch.setattr(sys, "executable", str(tmp_path / "elsewhere" / "python"))
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(EnkfError, match="pip install veros"):
        prepare(tmp_path)
    (tmp_path / "veros").write_text("#!/bin/sh\necho found on the path; exit 1\n")
    (tmp_path / "veros").chmod(0o755)
    with pytest.raises(EnkfError, match="found on the path"):
        prepare(tmp_path)


def test_veros_is_cycled_unmodified_and_the_analysis_clearly_beats_the_free_run(tmp_path):
    enkf("example", "veros", tmp_path)
    enkf("run", tmp_path / "config.yaml", "--set", "cycles.end=2000-02-10")
    run = open_run(tmp_path / "results")
    error = {
        stage: (
            float(((getattr(run, stage)["temp"][-1].mean("member") - run.truth["temp"][-1]) ** 2).mean())
            ** 0.5
        )
        for stage in ("free_run", "forecast", "analysis")
    }
    # The forecast shows that the model went on from the analysis.
    assert error["analysis"] < error["forecast"] < 0.7 * error["free_run"]
    last = run.path / "cycles/000002"
    with (
        h5py.File(last / "forecast/restart_0003/input.h5") as old,
        h5py.File(last / "analysis/restart_0003/input.h5") as new,
    ):
        assert new["core/time"][()] == 40 * 86400
        assert [name for name in old["core"] if not np.array_equal(old["core"][name], new["core"][name])] == [
            "temp"
        ]
        expected = old["core/temp"][...]
        expected[2:-2, 2:-2, :, old["core/tau"][()]] = run.analysis["temp"][-1, 2].fillna(0)
        np.testing.assert_array_equal(new["core/temp"], expected)
    shutil.rmtree(run.path)
