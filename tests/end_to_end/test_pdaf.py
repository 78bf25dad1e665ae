"""PDAF 3.0's own verification outputs (Lars Nerger, Alfred Wegener Institute), member by member."""

import numpy as np
import pytest
from support.helpers import enkf, write_config, write_members, write_table

from enkf_tasks import open_run

pytestmark = pytest.mark.slow

FORGETTING = {"factor": 0.8**-0.5, "apply_to": "forecast"}
SHIFT = "import numpy as np\ndef step(state, start, end):\n    return {'f': np.roll(state['f'], 1, axis=1)}\n"
OFFLINE = {
    "global": {"inflation": FORGETTING},
    "local_step": {"inflation": FORGETTING, "localisation": {"radius": 5, "taper": "step"}},
    "serial": {
        "scheme": "serial",
        "inflation": FORGETTING | {"everywhere": True},
        "localisation": {"radius": 5, "taper": "step"},
    },
}
CYCLING = {
    "cycling_global": (9, 2, {"inflation": "none"}),
    "cycling_local": (4, 9, {"inflation": FORGETTING | {"everywhere": True}, "localisation": {"radius": 5}}),
    "incremental_global": (4, 9, {"inflation": FORGETTING, "incremental": {"steps": 5}}),
}


def inputs(folder, source, members, observations, analysis):
    fields = np.array([np.loadtxt(source / f"ens_{m}.txt") for m in range(1, members + 1)])
    for time, name in observations.items():
        field = np.loadtxt(source / name)
        x, y = np.nonzero(field.T > -999)
        write_table(folder / f"obs{time}.csv", time=time, x=x + 1, y=y + 1, value=field[y, x])
    return {
        "state": ["f"],
        "ensemble": write_members(
            folder, {"f": (("y", "x"), fields)}, {"y": np.arange(1, 19), "x": np.arange(1, 37)}
        ),
        "observations": {"a": {"files": "obs*.csv", "variable": "f", "error": 0.5}},
        "analysis": analysis | {"outliers": "none"},
    }


@pytest.mark.parametrize("command", ["analyse", "run"])
@pytest.mark.parametrize("case", OFFLINE)
def test_one_analysis(tmp_path, reference_data, case, command):
    config = inputs(tmp_path, reference_data / "pdaf/offline", 8, {1: "obs.txt"}, OFFLINE[case])
    if command == "run":
        config |= {
            "model_code": "def step(state, start, end):\n    return {}\n",
            "cycles": {"start": 0, "end": 1, "every": 1},
        }
    enkf(command, write_config(tmp_path, **config))
    expected = [np.loadtxt(reference_data / f"pdaf/expected/{case}/ens_{m:02}_ana.txt") for m in range(1, 9)]
    np.testing.assert_allclose(open_run(tmp_path / "results").analysis["f"][0], expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("case", CYCLING)
def test_cycling(tmp_path, reference_data, case):
    members, every, analysis = CYCLING[case]
    steps = range(every, 19, every)
    config = inputs(
        tmp_path, reference_data / "pdaf/online", members, {s: f"obs_step{s}.txt" for s in steps}, analysis
    )
    enkf(
        "run",
        write_config(
            tmp_path, SHIFT, model={"step": 1}, cycles={"start": 0, "end": 18, "every": every}, **config
        ),
    )
    folder = reference_data / "pdaf/expected" / case
    expected = [
        [np.loadtxt(folder / f"ens_{m + 1:02}_step{s:02}_ana.txt") for m in range(members)] for s in steps
    ]
    np.testing.assert_allclose(open_run(tmp_path / "results").analysis["f"], expected, rtol=0, atol=1e-10)
