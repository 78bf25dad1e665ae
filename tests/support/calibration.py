"""Small calibrations: a linear one whose posterior is known, and a program that writes a table."""

import numpy as np
from support.helpers import write_config, write_table

TIMES, STATIONS = np.array([1.0, 2.0, 3.0, 4.0]), ("east", "west")
ERROR = 0.5
LINES = """
import numpy as np
def step(state, start, end):
    a, b, t = state["a"][0], state["b"][0], np.arange(start, end + 0.5)
    return {"level": {"time": t, "east": a + b * t, "west": a - 2 * b + 0 * t, "north": 3 * a + t}}
"""
# A store fills towards `r` at the rate `k`. Each call is noted in the file `calls`.
PROGRAM = """#!/bin/sh
echo "$2" >> "$(dirname "$0")/calls"
awk '{v[$1] = $2} END {
    print "time,near,far,unseen"
    for (t = 0; t <= 180; t += 20)
        printf "%d,%.12g,%.12g,%.12g\\n", t, v["r"] * (1 - exp(-t * v["k"] / 500)),
            v["r"] * (1 - exp(-t * v["k"] / 1500)), v["r"] * t / 100
}' "$1" > heads.csv
"""
TRUE_K, TRUE_R = 4.0, 2.5


def _config(folder, model_code, config, changes):
    kept = {key: value for key, value in (config | changes).items() if value is not None}
    return write_config(folder, model_code, **kept)


def lines(folder, model_code=LINES, **changes):
    """Two parameters and no state. `operator` and `observed` give the same problem as matrices."""
    east, west = np.split(observed(), 2)
    source = {"files": write_table(folder / "levels.csv", time=TIMES, east=east, west=west), "error": ERROR}
    config = {
        "cycles": {"start": 0, "end": 4},
        "ensemble": {"size": 12},
        "parameters": {"a": {"mean": 1, "std": 2}, "b": {"mean": 0, "std": 1}},
        "observations": {"gauges": source | {"output": "level"}},
        "smoother": {"method": "esmda", "iterations": 3},
        "jobs": {"members": "all"},
    }
    return _config(folder, model_code, config, changes)


def operator():
    return np.array([[1, t] for t in TIMES] + [[1, -2]] * len(TIMES))


def observed():
    return np.array([2.4, 3.1, 3.4, 4.2, 0.7, 1.2, 0.9, 1.1])


def matrix(ensemble, names="ab"):
    return np.stack([ensemble[name].values for name in names])


def kalman(A, H, y, R):
    """The exact posterior's mean and covariance, from the sample moments of the prior A."""
    P = np.cov(A)
    K = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    return A.mean(axis=1) + K @ (y - H @ A.mean(axis=1)), P - K @ H @ P


def aquifer(folder, program=PROGRAM, **changes):
    """A program with a template and a table of results, and no restart file."""
    (folder / "aquifer").write_text(program)
    (folder / "aquifer").chmod(0o755)
    (folder / "input.txt").write_text("k {k}\nr {r}\n")
    t = np.arange(20, 181, 20)
    near, far = (TRUE_R * (1 - np.exp(-t * TRUE_K / scale)) for scale in (500, 1500))
    source = {"files": write_table(folder / "measured.csv", time=t, near=near, far=far), "error": 0.03}
    model = {"command": "./aquifer input.txt {member}", "templates": ["input.txt"], "retries": 0}
    config = {
        "cycles": {"start": 0, "end": 180},
        "model": model | {"outputs": {"heads": "heads.csv"}},
        "ensemble": {"size": 8},
        "parameters": {"k": {"mean": 5, "std": 2, "transform": "log"}, "r": {"mean": 2, "std": 0.5}},
        "observations": {"wells": source | {"output": "heads"}},
        "smoother": {"method": "esmda", "iterations": 2},
    }
    return _config(folder, None, config, changes)
