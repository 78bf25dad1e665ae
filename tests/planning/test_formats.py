"""A model's own files serve wherever NetCDF does, whether they are described or read by functions."""

import shutil
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from support.helpers import analyse, enkf, run_in_process, snapshot
from support.model_files import (
    ARRAY,
    CYCLES,
    FILES_PY,
    FUNCTIONS,
    GRID,
    HALVING,
    HALVING_IN_PYTHON,
    TEXT,
    H,
    N,
    analysed,
    configure,
    save_text,
    text_members,
)
from support.sizes import shrink

from enkf_tasks import EnkfError, open_run
from enkf_tasks.config.load import load_config
from enkf_tasks.planning.experiment import plan_experiment

BOTH = pytest.mark.parametrize("form", [TEXT, FUNCTIONS], ids=["described", "functions"])
COORDINATES = {"y": [250.0, 150, 50], "x": [0.0, 10, 30, 70]}


def planned(config, *assignments):
    file = load_config(config, assignments)
    return plan_experiment(file, cycling=bool(file.config.cycles))


def assert_close(found, wanted):
    np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-12)


@BOTH
@pytest.mark.parametrize("large", [False, True])
def test_an_analysis_of_text_files_is_the_kalman_update(tmp_path, monkeypatch, form, large):
    if large:
        shrink(monkeypatch.setattr, 20)
    text_members(tmp_path)
    config = configure(tmp_path, form)
    before = snapshot(tmp_path)
    assert_close(analyse(config).analysis["h"][0], analysed(H))
    for member in range(N):
        path = tmp_path / f"results/analysis/m{member}.txt"
        assert path.read_text().startswith("runs 0\n")
        assert_close(np.loadtxt(path, skiprows=1), analysed(H)[member])
    assert before.items() <= snapshot(tmp_path).items()


@pytest.mark.parametrize("masking", [{"missing": [-1e30, 1e30]}, {"land": 1e30}])
def test_files_in_several_formats_make_up_a_member_and_masked_cells_stay(tmp_path, masking):
    def heads(values):
        return b"".join(b"row" + row.tobytes() for row in np.where(land, 1e30, values))

    land, salt = np.arange(12).reshape(3, 4) == 1, H[::-1] ** 2
    for member in range(N):
        (tmp_path / f"m{member}.hds").write_bytes(heads(H[member]))
        np.save(tmp_path / f"m{member}.npy", salt[member])
        xr.Dataset({"t": (("y", "x"), -H[member])}, COORDINATES).to_netcdf(tmp_path / f"m{member}.nc")
    binary = {"kind": "binary", "dtype": "float64", "arrays": [ARRAY | {"header": 3, "per": "y"}]}
    form = [
        {"files": "*.npy", "kind": "npy", "arrays": [ARRAY | {"name": "s"}], "dimensions": GRID},
        binary | {"dimensions": GRID, "missing": masking.get("missing")},
    ]
    state = {"h": {"land": masking.get("land")}, "s": {}, "t": {}}
    run = analyse(configure(tmp_path, form, {"members": "m?.*"}, state=state))
    assert_close(run.analysis["h"][0], np.where(land, np.nan, analysed(H)))
    assert_close(run.analysis["t"][0], -analysed(H))
    for member in range(N):
        stem = tmp_path / f"results/analysis/m{member}"
        assert stem.with_suffix(".hds").read_bytes() == heads(run.analysis["h"].values[0, member])
        assert_close(np.load(stem.with_suffix(".npy")), analysed(salt)[member])


def test_npy_is_recognised_by_its_content_and_may_hold_all_members(tmp_path):
    with open(tmp_path / "ensemble.dat", "wb") as file:
        np.save(file, H)
    xr.Dataset(coords=COORDINATES).to_netcdf(tmp_path / "grid.nc")
    state = {"h": {"dimensions": ["member", "y", "x"]}}
    analyse(configure(tmp_path, None, {"members": "ensemble.dat"}, state=state, grid={"file": "grid.nc"}))
    assert_close(np.load(tmp_path / "results/analysis/ensemble.dat"), analysed(H))


def test_a_grid_file_in_text_gives_coordinates_and_a_mask(tmp_path):
    text_members(tmp_path)
    (tmp_path / "grid.txt").write_text("250 150 50\n0 10 30 70\n1 0 1 1\n1 1 1 1\n1 1 1 1\n")
    arrays = [{"name": "y", "dimensions": "y"}, {"name": "x", "dimensions": "x"}, ARRAY | {"name": "active"}]
    sizes = {"dimensions": {"y": 3, "x": 4}}
    form = [{"files": "grid.txt", "kind": "text", "arrays": arrays} | sizes, TEXT | sizes]
    analyse(configure(tmp_path, form, state={"h": {"mask": "active"}}, grid={"file": "grid.txt"}))
    wanted = np.where(np.arange(12).reshape(3, 4) == 1, H, analysed(H))
    assert_close(np.loadtxt(tmp_path / "results/analysis/m2.txt", skiprows=1), wanted[2])


def test_the_functions_get_a_file_with_the_models_own_suffix(tmp_path):
    code = FILES_PY.split("def write")[0].replace("np.loadtxt(path, skiprows=1)", "np.load(path)")
    (tmp_path / "files.py").write_text(code + "def write(path, dataset):\n    np.save(path, dataset['h'])\n")
    for member in range(N):
        np.save(tmp_path / f"m{member}.npy", H[member])
    analyse(configure(tmp_path, FUNCTIONS, {"members": "m?.npy"}))
    assert_close(np.load(tmp_path / "results/analysis/m4.npy"), analysed(H)[4])


def twin(folder, form, suffix, **config):
    """A hybrid twin experiment, which has files for its first guess, its truth and its static ensemble."""
    return configure(
        folder,
        form,
        {"size": 3, "first_guess": f"m0.{suffix}", "perturb": {"h": {"std": 1, "length": 100}}},
        cycles=CYCLES,
        twin={"initial": f"m1.{suffix}"},
        observations={"a": {"variable": "h", "error": 0.5, "synthetic": {"count": 4}}},
        analysis={
            "scheme": "hybrid",
            "static": {"files": f"m?.{suffix}", "weight": 0.5},
            "inflation": "none",
        },
        **config,
    )


@BOTH
@pytest.mark.slow
def test_a_run_on_text_files_has_the_bits_of_one_on_netcdf(tmp_path, form):
    text_members(tmp_path)
    for member in range(N):
        xr.Dataset({"h": (("y", "x"), H[member])}, COORDINATES).to_netcdf(tmp_path / f"m{member}.nc")
    wanted = run_in_process(twin(tmp_path, None, "nc", model_code=HALVING_IN_PYTHON, output="netcdf"))
    in_python = run_in_process(twin(tmp_path, form, "txt", model_code=HALVING_IN_PYTHON, output="python"))
    command = run_in_process(twin(tmp_path, form, "txt", model=HALVING), report=True)
    for run in (in_python, command):
        np.testing.assert_array_equal(run.truth["h"][-1], H[1] / 4)
        xr.testing.assert_identical(run.analysis, wanted.analysis)
    restart = command.path / "cycles/000002/analysis/restart_0002/input.txt"
    assert restart.read_text().startswith("runs 2\n")
    np.testing.assert_array_equal(np.loadtxt(restart, skiprows=1), wanted.analysis["h"][-1, 1])


@pytest.mark.slow
def test_the_functions_work_in_jobs_and_count_as_inputs(tmp_path):
    text_members(tmp_path, H[:2], "import layout\n" + FILES_PY)
    (tmp_path / "layout.py").write_text("ROWS = 3\n")
    config = configure(
        tmp_path, FUNCTIONS, cycles=CYCLES | {"end": 1}, model=HALVING, jobs={"members": "all", "cycles": 2}
    )
    enkf("run", config)
    np.testing.assert_array_equal(open_run(tmp_path / "results").forecast["h"][0], H[:2] / 2)
    (tmp_path / "files.py").write_text("import layout\n" + FILES_PY + "# An edit.\n")
    (tmp_path / "layout.py").write_text("ROWS = 4\n")
    with pytest.raises(
        EnkfError, match=r"(?s)format.write has changed.*format.read \(layout.py\) has changed"
    ):
        run_in_process(config)


def test_an_edit_of_the_functions_stops_a_run_that_goes_on(tmp_path):
    text_members(tmp_path, H[:2])
    editing = f"; if [ {{cycle}} = 2 ]; then echo >> {tmp_path}/files.p[y]; fi"
    config = configure(tmp_path, FUNCTIONS, cycles=CYCLES, model={"command": HALVING["command"] + editing})
    with pytest.raises(
        EnkfError, match=r"files.py \(ensemble.format.read\) was changed while the run went on"
    ):
        run_in_process(config)


@pytest.mark.slow
def test_a_run_goes_on_from_another_with_its_own_copy_of_the_functions(tmp_path):
    (first := tmp_path / "first").mkdir()
    text_members(first, H[:2])
    earlier = run_in_process(configure(first, FUNCTIONS, cycles=CYCLES | {"end": 1}, model=HALVING))
    shutil.move(first / "files.py", tmp_path)
    later = {"ensemble": {"from_run": "first/results"}, "cycles": CYCLES | {"start": 1}, "model": HALVING}
    with pytest.raises(EnkfError, match=r"ensemble\.format is missing"):
        run_in_process(configure(tmp_path, None, **later))
    run = run_in_process(configure(tmp_path, FUNCTIONS, **later))
    np.testing.assert_array_equal(run.forecast["h"][0], earlier.analysis["h"][0] / 2)


def test_a_run_from_a_netcdf_one_takes_a_format_only_for_files_of_its_own(tmp_path):
    text_members(tmp_path)
    xr.Dataset({"h": (("member", "y", "x"), H)}, COORDINATES).to_netcdf(tmp_path / "all.nc")
    model = {"model_code": HALVING_IN_PYTHON}
    run_in_process(configure(tmp_path, None, {"members": "all.nc"}, cycles=CYCLES, output="first", **model))
    config = configure(tmp_path, TEXT, {"from_run": "first"}, cycles=CYCLES | {"start": 1}, **model)
    with pytest.raises(EnkfError, match=r"ensemble\.format would have no effect"):
        planned(config)
    np.testing.assert_array_equal(run_in_process(config, "twin.initial=m1.txt").truth["h"][-1], H[1] / 2)


def test_a_restart_that_the_model_cuts_short_is_a_failure_with_the_reason(tmp_path):
    text_members(tmp_path, H[:2])
    config = configure(tmp_path, TEXT, cycles=CYCLES, model={"command": "head -3 {input} > {output}"})
    with pytest.raises(EnkfError, match=r"member 1.*output.txt is not as .* ends after 8 of the 12 values"):
        run_in_process(config)


def test_a_npy_file_beside_netcdf_is_still_only_carried_along(tmp_path):
    xr.Dataset({"h": (("y", "x"), H[0])}, COORDINATES).to_netcdf(tmp_path / "a.nc")
    np.save(tmp_path / "b.npy", np.arange(3))
    ensemble = {"size": 2, "first_guess": ["a.nc", "b.npy"]}
    model = {"command": "cp {input} {output}; cp {input2} {output2}"}
    guess = planned(configure(tmp_path, None, ensemble, cycles=CYCLES, model=model)).plan.initial.first_guess
    assert len(guess.paths) == 2 and guess.formats == ()


@pytest.mark.parametrize("model", [{}, {"model": HALVING}, {"model_code": HALVING_IN_PYTHON}])
def test_an_unknown_format_is_called_so_with_the_way_out(tmp_path, model):
    text_members(tmp_path)
    with pytest.raises(EnkfError, match=r"m0.txt .* format is unknown.*ensemble.format.*docs/model-files.md"):
        planned(configure(tmp_path, None, **model, **({"cycles": CYCLES} if model else {})))


@pytest.mark.parametrize(
    ("form", "message"),
    [
        ({}, "give either the functions `read` and `write`, or the `kind`"),
        (FUNCTIONS | {"header": 1}, "`header` would have no effect"),
        ({"read": "files.py"}, "`read` must name the function too"),
        ({"read": "files.py:read"}, "ensemble.format.write is missing"),
        (FUNCTIONS | {"write": "other.py:write"}, "ensemble.format.write: no file matches 'other.py'"),
        (TEXT | {"dtype": "float32"}, "`dtype` would have no effect, because `kind` is `text`"),
        (TEXT | {"kind": "binary"}, "give the `dtype`"),
        (TEXT | {"kind": "fortran", "dtype": "float32"}, "ensemble.format.order is missing"),
        (TEXT | {"dimensions": {"y": 3}}, "ensemble.format.dimensions lacks 'x'"),
        (TEXT | {"dimensions": GRID | {"z": 2}}, "dimensions.z would have no effect"),
        (TEXT | {"dimensions": GRID | {"y": {"size": 3, "first": 0}}}, "needs both `first` and a `step`"),
        (TEXT | {"arrays": [ARRAY | {"per": "y"}]}, "no `header` to repeat"),
        (TEXT | {"arrays": [ARRAY | {"name": "head"}]}, "has no variable 'h'"),
        (TEXT | {"arrays": [ARRAY | {"dimensions": ["x", "y"]}]}, "has 4 values in each line"),
        ([TEXT, FUNCTIONS], "needs a pattern of its own"),
        ([FUNCTIONS | {"files": "*.rvc"}, TEXT], r"format\[0\] would have no effect.* matches '\*.rvc'"),
    ],
)
def test_a_mistaken_description_is_refused(tmp_path, form, message):
    text_members(tmp_path)
    with pytest.raises(EnkfError, match=message):
        planned(configure(tmp_path, form))


WRITE = "def write(path, dataset):\n    "
SAVE = "np.savetxt(path, {}, header='runs 0', comments='')"


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("del write", "ensemble.format.write: files.py has no function 'write'"),
        ("def write(dataset): pass", r"format.write: cannot call write\(path, dataset\)"),
        (
            "def read(path): return 1 / 0",
            r"format.read failed on .*m0.txt: ZeroDivisionError.*\n.*files.py, line \d",
        ),
        ("def read(path): return {}", "returned a dict for .*m0.txt. Have it return an xarray Dataset"),
        (WRITE + "dataset['x'].nothing", "format.write failed on a copy of m0.txt: AttributeError"),
        (WRITE + "pass", "does not give back the 'h' .* the file is as it was"),
        (WRITE + SAVE.format("dataset['h'][::-1]"), "does not give back the 'h'"),
        (WRITE + SAVE.format("dataset['h'] / 100"), "does not give back the 'h'"),
        (WRITE + SAVE.format("dataset['h'] + 0.5"), "does not give back the 'h'"),
        (
            "plain = read\nread = lambda path: plain(path).assign(runs=int(path.read_text().split()[1]))\n"
            + WRITE
            + SAVE.format("dataset['h']").replace("runs 0", "runs 1"),
            "`read` finds other values of 'runs'",
        ),
    ],
)
def test_mistakes_in_the_functions_are_found_before_anything_runs(tmp_path, code, message):
    text_members(tmp_path, code=FILES_PY + code)
    with pytest.raises(EnkfError, match=message):
        planned(configure(tmp_path, FUNCTIONS))


@BOTH
@pytest.mark.parametrize(("spread", "warned"), [(2e-5, True), (1e-3, False)])
def test_digits_too_few_for_the_spread_are_noted(tmp_path, form, spread, warned):
    text_members(tmp_path, 10 + spread * (H - 10), FILES_PY.replace("%.17g", "%.5f"), fmt="%.5f")
    save_text(tmp_path / "start.txt", np.ones((3, 4)), "%.5f")
    ensemble = {"size": 2, "first_guess": "start.txt", "perturb": {"h": {"std": spread}}}
    for config in ({}, {"ensemble": ensemble, "cycles": CYCLES, "model": HALVING}):
        notes = " ".join(planned(configure(tmp_path, form, **config)).notes)
        assert ("too few digits" in notes) == ("rounds 'h' to steps of about 1e-05" in notes) == warned


@BOTH
def test_the_models_own_rounding_is_noted_but_not_a_round_first_guess(tmp_path, form):
    text_members(tmp_path, 10 + 0.3 * (H - 10), fmt="%.1f")
    assert "rounds 'h' to steps of about 0.1," in " ".join(planned(configure(tmp_path, form)).notes)
    save_text(tmp_path / "start.txt", np.arange(12).reshape(3, 4) / 10, "%.1f")
    ensemble = {"size": 2, "first_guess": "start.txt", "perturb": {"h": {"std": 0.3}}}
    notes = planned(configure(tmp_path, form, ensemble, cycles=CYCLES, model=HALVING)).notes
    assert "digits" not in " ".join(notes)


def test_the_functions_may_take_netcdf_through_xarray(tmp_path):
    (tmp_path / "files.py").write_text(
        "import numpy as np, xarray as xr\n"
        "def read(path):\n    return np.log(xr.load_dataset(path))\n"
        "def write(path, dataset):\n    np.exp(dataset).to_netcdf(path)\n"
    )
    for member in range(N):
        xr.Dataset({"h": (("y", "x"), np.exp(H[member]))}, COORDINATES).to_netcdf(tmp_path / f"m{member}.nc")
    assert_close(analyse(configure(tmp_path, FUNCTIONS, {"members": "m?.nc"})).analysis["h"][0], analysed(H))


@pytest.mark.slow
def test_a_job_on_netcdf_imports_none_of_the_formats():
    code = (
        "import sys, enkf_tasks.driver.job, enkf_tasks.stages.forecast, enkf_tasks.models.command;"
        "print(*(name.rpartition('.')[2] for name in sys.modules if name.startswith('enkf_tasks.ensemble.')))"
    )
    imported = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.split()
    assert "netcdf" in imported and not {"plain", "user_format", "field_files"} & set(imported)
