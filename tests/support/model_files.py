"""Small experiments whose members are in a model's own formats."""

import numpy as np
from support import theory
from support.helpers import write_config, write_table

from enkf_tasks.config.file_format import FormatConfig
from enkf_tasks.ensemble import described_format
from enkf_tasks.planning.formats import plan_format

N = 5
H = 10 + np.random.default_rng(0).normal(size=(N, 3, 4))
GRID = {"y": {"size": 3, "first": 250, "step": -100}, "x": [0, 10, 30, 70]}
ARRAY = {"name": "h", "dimensions": ["y", "x"]}
TEXT = {"kind": "text", "header": 1, "arrays": [ARRAY], "dimensions": GRID}
FUNCTIONS = {"read": "files.py:read", "write": "files.py:write"}
FILES_PY = """
import numpy as np, xarray as xr
def read(path):
    coordinates = {"y": [250, 150, 50.0], "x": [0, 10, 30, 70.0]}
    return xr.Dataset({"h": (("y", "x"), np.loadtxt(path, skiprows=1))}, coordinates)
def write(path, dataset):
    np.savetxt(path, dataset["h"], fmt="%.17g", header=path.read_text().split("\\n")[0], comments="")
"""
# The model halves the state, and counts its runs in the file's first line.
_AWK = 'NR == 1 {print $1, $2 + 1; next} {for (i = 1; i <= NF; i++) printf "%.17g ", $i / 2; print ""}'
HALVING = {"command": f"awk '{_AWK}' {{input}} > {{output}}"}
HALVING_IN_PYTHON = "def step(state, start, end):\n    return {'h': state['h'] / 2}\n"
CYCLES = {"start": 0, "end": 2, "every": 1}


def described(**keys):
    """Return the format that these keys of a config describe."""
    return described_format(plan_format(FormatConfig.model_validate(keys), "ensemble.format", "."))


def save_text(path, values, fmt="%.17g", header="runs 0", **options):
    np.savetxt(path, values, fmt=fmt, header=header, comments="", **options)


def text_members(folder, values=H, code=FILES_PY, **options):
    (folder / "files.py").write_text(code)
    for member, each in enumerate(values):
        save_text(folder / f"m{member}.txt", each, **options)


def configure(folder, form, ensemble=None, **config):
    """Write a config that observes the cells [1, 0] and [2, 3], by their coordinates in GRID."""
    time = {"time": [1, 2]} if "cycles" in config else {}
    table = write_table(folder / "obs.csv", y=[150, 50], x=[0, 70], value=[11, 9.5], **time)
    plain = {
        "state": ["h"],
        "ensemble": (ensemble or {"members": "m?.txt"}) | {"format": form},
        "observations": {"a": {"files": table, "variable": "h", "error": 0.5}},
        "analysis": {"inflation": "none"},
    }
    return write_config(folder, **plain | config)


def analysed(values, observed=H):
    """Return the members after one analysis of both observations."""
    X5 = theory.sqrt_weights(observed[:, [1, 2], [0, 3]].T, np.array([11, 9.5]), 0.5, np.ones(2))
    return np.einsum("n...,nm->m...", values, X5)
