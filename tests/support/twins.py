"""Twin experiments that are healthy as they stand, to be broken in one way at a time.

The truth is run here and observed through a file, so the package knows no more than with real data.
"""

import numpy as np
from support.helpers import BATCHED, run_in_process, write_config, write_members, write_table

from enkf_tasks.models import lorenz96
from enkf_tasks.report.summary import summarise

DRIFT = (
    "import numpy as np\n"
    "def step(state, start, end, memory=0.9):\n"
    "    return {'x': memory * np.roll(state['x'], 1, axis=-1)}\n"
)


def _config(folder, seed, truth, members, error, spoil, code=None, **config):
    """`truth` is (cycles, cells). Sources a and b each see every other cell."""
    generator, (cycles, cells) = np.random.default_rng([seed, 1]), truth.shape
    sources, (time, cell) = {}, np.indices(truth.shape)
    values = truth + error * generator.normal(size=truth.shape)
    for name, own in {"a": cell % 2 == 0, "b": cell % 2 == 1}.items():
        if own.any():
            seen = spoil(values[own], generator) if spoil and name == "a" else values[own]
            table = write_table(folder / f"{name}.csv", time=time[own] + 1, i=cell[own], value=seen)
            sources[name] = {"files": table, "variable": "x", "error": error}
    return write_config(
        folder,
        code,
        seed=seed,
        cycles={"start": 0, "end": cycles, "every": 1},
        state=["x"],
        ensemble=write_members(
            folder, {"x": (("member", "i"), members[None])}, {"i": np.arange(cells * 1.0)}
        ),
        observations=sources,
        jobs=BATCHED,
        **({"grid": {"periodic": ["i"]}} if cells > 1 else {}) | config,
    )


def chaotic(folder, seed, cycles=80, size=24, spoil=None, forcing=8.0, jump=None):
    """Lorenz-96 with no noise. The members' forcing is 8. In cycle `jump` the truth turns half round."""
    generator, x, truth = np.random.default_rng(seed), lorenz96.first_guess()["x"][1][None], []
    x = lorenz96.step({"x": x + generator.normal(size=40)}, 0, 3)["x"]
    members = x + 0.3 * generator.normal(size=40) + 0.3 * generator.normal(size=(size, 40))
    for cycle in range(1, cycles + 1):
        x = np.roll(x, 20) if cycle == jump else x
        truth.append((x := lorenz96.step({"x": x}, 0, 0.05, forcing=forcing)["x"])[0])
    code = (
        "from enkf_tasks.models import lorenz96\n"
        "def step(state, start, end):\n"
        "    return lorenz96.step(state, 0, 0.05)\n"
    )
    return _config(folder, seed, np.array(truth), members, 1.0, spoil, code, analysis={"inflation": 1.03})


def linear(folder, seed, cycles=60, size=40, spoil=None, cells=24, memory=0.9):
    """A damped wave with smooth noise of 0.5, seen with errors of 0.5. With one cell, a red random number."""
    generator = np.random.default_rng(seed)
    distance = np.abs(np.subtract.outer(range(cells), range(cells)))
    values, vectors = np.linalg.eigh(np.exp(-((np.minimum(distance, cells - distance) / 3) ** 2)))
    root = vectors * np.sqrt(np.maximum(values, 0))
    x, truth = root @ generator.normal(size=cells), []
    for _ in range(cycles):
        truth.append(x := memory * np.roll(x, 1) + 0.5 * root @ generator.normal(size=cells))
    return _config(
        folder,
        seed,
        np.array(truth),
        generator.normal(size=(size, cells)) @ root.T,
        0.5,
        spoil,
        DRIFT,
        model={"options": {"memory": memory}},
        noise={"x": {"std": 0.5} | ({"length": 3} if cells > 1 else {})},
        analysis={"inflation": "none"},
    )


def findings(config, *assignments):
    """Messages by code."""
    found = summarise(run_in_process(config, *assignments))["findings"]
    return {
        code: " ".join(f["message"] for f in found if f["code"] == code)
        for code in [f["code"] for f in found]
    }
