"""An experiment with two state variables, parameters and two sources, and its analysis done by hand."""

import numpy as np
from support import theory
from support.helpers import BATCHED, write_config, write_members, write_table

X, CYCLES, ERROR = np.arange(8), 3, 0.5
OBSERVED = {"a": ("u", np.array([0, 3, 6])), "b": ("v", np.array([2, 5]))}
_RANDOM = np.random.default_rng(1)
VALUES = {name: _RANDOM.normal(size=(CYCLES, len(at))) for name, (_, at) in OBSERVED.items()}
MODEL = """import numpy as np
def step(state, start, end):
    u, v = state['u'], state['v']
    u = 0.7 * np.roll(u, 1, axis=1) + 0.3 * v + state.get('f', 0) + np.reshape(state.get('k', 0), (-1, 1))
    return {'u': u, 'v': 0.8 * v + 0.3 * np.sin(u)}
"""
PARAMETERS = {
    "k": {"mean": 0.0, "std": 0.5, "keep_spread": 0},
    "f": {"mean": 0.0, "std": 0.5, "like": "u", "length": 2, "keep_spread": 0},
}


def failing(k):
    """The model, which fails in cycle 2 for the member that then has this k."""
    check = f"    if start == 1 and (state['k'] == {float(k)!r}).any():\n        raise ValueError\n"
    return MODEL.replace("    u, v =", f"{check}    u, v =")


def experiment(folder, a=(), b=(), analysis=(), members=6, model_code=MODEL, **more):
    """`a` and `b` are further keys of the two sources, and None in `more` removes a key."""
    start, sources = np.random.default_rng(0).normal(size=(2, members, len(X))), {}
    for (name, (variable, at)), keys in zip(OBSERVED.items(), (a, b), strict=True):
        time = np.repeat(np.arange(1, CYCLES + 1), len(at))
        table = write_table(
            folder / f"{name}.csv", time=time, x=np.tile(at, CYCLES), value=VALUES[name].ravel()
        )
        sources[name] = {"files": table, "variable": variable, "error": ERROR} | dict(keys)
    config = {
        "cycles": {"start": 0, "end": CYCLES, "every": 1},
        "state": ["u", "v"],
        "ensemble": write_members(folder, {"u": (("x",), start[0]), "v": (("x",), start[1])}, {"x": X}),
        "parameters": PARAMETERS,
        "observations": sources,
        "analysis": {"inflation": "none", "outliers": "none"} | dict(analysis),
        "jobs": BATCHED,
    }
    return write_config(folder, model_code, **{k: v for k, v in (config | more).items() if v is not None})


def columns(dataset, name, cycle=None):
    """A variable as (cells, members), in a cycle that counts from 0."""
    values = dataset[name].values if cycle is None else dataset[name].values[cycle]
    return values.reshape(len(values), -1).T


def observed(run, sources, cycles):
    """The predictions, values and positions of some sources' observations."""
    rows = [(s, k, *OBSERVED[s]) for k in cycles for s in sources]
    HA = np.vstack([columns(run.forecast, variable, k)[at] for _, k, variable, at in rows])
    return HA, np.concatenate([VALUES[s][k] for s, k, _, _ in rows]), np.concatenate([r[3] for r in rows])


def updated(A, run, sources, cycles, radius=None, threshold=None):
    """A after one analysis, made anew for each of its rows. A single row has no position."""
    if not sources:
        return A
    HA, y, at = observed(run, sources, cycles)
    rows = []
    for cell, row in enumerate(A):
        taper = theory.gaspari_cohn(np.abs(at - cell), radius) if radius and len(A) > 1 else np.ones(len(y))
        if threshold is not None:
            taper = np.array([abs(np.corrcoef(row, each)[0, 1]) > threshold for each in HA], float)
        rows.append(row @ theory.sqrt_weights(HA, y, ERROR, taper))
    return np.array(rows)


def smoothed(A, run, sources, cycles, decay=1.0, **localised):
    """A after the analyses of these later cycles, one after another."""
    result = A
    for ahead, cycle in enumerate(cycles, start=1):
        A, before = updated(A, run, sources, [cycle], **localised), A
        result = result + decay**ahead * (A - before)
    return result


def close(found, expected):
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)
