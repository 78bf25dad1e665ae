"""A command gets parameter fields in its own formats, and their means may be read from such files."""

import numpy as np
import pytest
from scipy.io import FortranFile
from support.helpers import run_in_process
from support.model_files import (
    ARRAY,
    FILES_PY,
    FUNCTIONS,
    HALVING,
    HALVING_IN_PYTHON,
    TEXT,
    H,
    configure,
    save_text,
    text_members,
)

from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.planning.experiment import plan_experiment

MEAN = np.arange(1.0, 13).reshape(3, 4)
LAND = MEAN == 2
FIELD = {"mean": 5, "std": 1, "length": 100}


def experiment(folder, parameters, before="", **model):
    """One cycle of two members, whose model first runs the command `before`."""
    text_members(folder, np.where(LAND, -9, H[:2]), FILES_PY.replace('"h"', '"k"'))
    model = {"command": f"{before}\n{HALVING['command']}", **model}
    cycles = {"start": 0, "end": 1, "every": 1}
    return configure(folder, TEXT | {"missing": -9}, cycles=cycles, model=model, parameters=parameters)


def notes_of(config):
    return " ".join(plan_experiment(load_config(config), cycling=True).notes)


def read_record(path):
    with FortranFile(path) as file:
        return file.read_reals("f8").reshape(4, 3).T


@pytest.mark.parametrize(
    ("form", "read", "masked"),
    [
        ("text", np.loadtxt, np.nan),
        ({"kind": "text", "width": 25, "missing": 0}, lambda path: np.genfromtxt(path, delimiter=25), 0),
        ("npy", np.load, np.nan),
        (
            {"kind": "binary", "dtype": "float64", "byte_order": "big", "missing": 1e30},
            lambda path: np.fromfile(path, ">f8").reshape(3, 4),
            1e30,
        ),
        (
            {
                "kind": "fortran",
                "dtype": "float64",
                "order": "C",
                "arrays": [{"name": "k", "dimensions": ["x", "y"]}],
            },
            read_record,
            np.nan,
        ),
    ],
)
def test_a_field_is_handed_over_in_a_new_file(tmp_path, form, read, masked):
    config = experiment(tmp_path, {"k": FIELD | {"format": form}}, "cp {k} {here}/got{member}")
    k = run_in_process(config).initial["k"].values
    for member in (1, 2):
        np.testing.assert_array_equal(read(tmp_path / f"got{member}"), np.where(LAND, masked, k[member - 1]))


@pytest.mark.parametrize("form", [{"kind": "text", "header": 1}, FUNCTIONS], ids=["described", "functions"])
@pytest.mark.parametrize(
    ("static", "name"), [([], "k.txt"), (["input/*"], "k.txt"), (["input"], "input/k.txt")]
)
def test_each_member_gets_a_copy_of_the_models_own_file_which_also_gives_the_mean(
    tmp_path, form, static, name
):
    (tmp_path / "input").mkdir()
    save_text(original := tmp_path / "input/k.txt", MEAN, header="conductivity")
    content = original.read_bytes()
    k = {"mean": "input/k.txt", "std": 1e-3, "format": form, "file": "input/k.txt"}
    run = run_in_process(experiment(tmp_path, {"k": k}, f"cp {name} {{here}}/got{{member}}", static=static))
    drawn = run.initial["k"].values[1]
    assert 0 < np.nanmax(np.abs(drawn - MEAN)) < 5e-3
    assert (tmp_path / "got2").read_text().startswith("conductivity\n")
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "got2", skiprows=1), np.where(LAND, MEAN, drawn))
    assert original.read_bytes() == content


def test_two_fields_share_one_file(tmp_path):
    save_text(tmp_path / "npf.txt", np.vstack([MEAN, -MEAN]))
    form = {"kind": "text", "header": 1, "arrays": [ARRAY | {"name": "k"}, ARRAY | {"name": "s"}]}
    each = FIELD | {"format": form, "file": "npf.txt"}
    first = run_in_process(
        experiment(tmp_path, {"k": each, "s": each}, "cp npf.txt {here}/got{member}")
    ).initial
    wanted = np.vstack([np.where(LAND, MEAN, first["k"][0]), np.where(LAND, -MEAN, first["s"][0])])
    np.testing.assert_array_equal(np.loadtxt(tmp_path / "got1", skiprows=1), wanted)


def test_a_python_model_takes_a_mean_from_npy_or_text(tmp_path):
    text_members(tmp_path)
    np.save(tmp_path / "k.npy", MEAN)
    np.savetxt(tmp_path / "s.txt", -MEAN)
    parameters = {"k": {"mean": "k.npy", "std": 1e-9}, "s": {"mean": "s.txt", "std": 1e-9, "format": "text"}}
    common = {"cycles": {"start": 0, "end": 1, "every": 1}, "model_code": HALVING_IN_PYTHON}
    first = run_in_process(configure(tmp_path, TEXT, parameters=parameters, **common)).initial
    np.testing.assert_allclose([first["k"][0], first["s"][0]], [MEAN, -MEAN], rtol=0, atol=1e-8)
    with pytest.raises(EnkfError, match=r"parameters\.k\.format would have no effect"):
        notes_of(configure(tmp_path, TEXT, parameters={"k": FIELD | {"format": "text"}}, **common))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"file": "k.txt"}, "`file` needs a `format`"),
        ({"format": {"kind": "text", "header": 1}}, "parameters.k.file is missing"),
        ({"format": FUNCTIONS}, "parameters.k.file is missing"),
        ({"format": "text", "file": "k.txt"}, "k.txt is not as parameters.k.format describes it"),
        ({"format": "text", "file": "absent.txt"}, "parameters.k.file: no file matches"),
        ({"mean": "k.txt"}, "neither NetCDF nor .npy. Describe it in parameters.k.format"),
        ({"format": {"kind": "text", "dimensions": {"x": 5}}}, "parameters.k.format"),
        (
            {"format": {"kind": "text", "header": 1, "dimensions": {"y": [50, 150, 250]}}, "file": "k.txt"},
            "other values of the coordinate 'y'",
        ),
    ],
)
def test_a_mistaken_file_of_a_field_is_refused(tmp_path, keys, message):
    save_text(tmp_path / "k.txt", MEAN)
    with pytest.raises(EnkfError, match=message):
        notes_of(experiment(tmp_path, {"k": FIELD | keys}, "cat {k}"))


@pytest.mark.parametrize(
    ("placeholder", "step"),
    [("{k:.2f}", "0.01"), ("{k:8.0e}", "0.001"), ("{k:.1g}", "0.001"), ("{k:.5f}", None), ("{k}", None)],
)
def test_a_template_with_too_few_digits_is_noted(tmp_path, placeholder, step):
    (tmp_path / "run.txt").write_text(f"k = {placeholder}\n")
    notes = notes_of(experiment(tmp_path, {"k": {"mean": 0.003, "std": 0.0005}}, templates=["run.txt"]))
    wanted = (
        f"{placeholder} in {tmp_path}/run.txt has too few digits: it rounds 'k' to steps of about {step},"
    )
    assert wanted in notes if step else "digits" not in notes


@pytest.mark.parametrize(("fmt", "warned"), [("%8.1f", True), ("%8.4f", False)])
def test_a_fields_file_with_too_few_digits_is_noted(tmp_path, fmt, warned):
    np.savetxt(tmp_path / "k.txt", MEAN, fmt)
    notes = notes_of(experiment(tmp_path, {"k": FIELD | {"std": 0.2, "format": "text", "file": "k.txt"}}))
    assert ("k.txt has too few digits: it rounds 'k' to steps of about 0.1," in notes) == warned
