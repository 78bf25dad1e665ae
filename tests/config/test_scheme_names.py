"""The usual names of the schemes, which `analysis.scheme` takes besides our own."""

import json

import jsonschema
import numpy as np
import pytest
import xarray as xr
from support.helpers import run_in_process, small_twin, snapshot

from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.config.reference import reference
from enkf_tasks.config.schema import json_schema
from enkf_tasks.driver.changes import fingerprint
from enkf_tasks.maths.schemes import SCHEMES
from enkf_tasks.planning.experiment import input_files, plan_experiment

# Each name as papers write it, with our name for that scheme.
USUAL_NAMES = {
    "ETKF": "sqrt",
    "ESTKF": "sqrt",
    "LETKF": "sqrt",
    "LESTKF": "sqrt",
    "EnKF": "stochastic",
    "Perturbed_Observations": "stochastic",
    "DEnKF": "denkf",
    "EAKF": "serial",
    "EnSRF": "serial",
}
ALIASES = [alias for scheme in SCHEMES.values() for alias in (*scheme.aliases, *scheme.local_aliases)]


@pytest.fixture
def config(tmp_path):
    return small_twin(tmp_path, free_run=None, smoother=None, noise=None)


def planned(config, scheme):
    file = load_config(config, [f"analysis.scheme={scheme}"])
    experiment = plan_experiment(file, cycling=True)
    return experiment.plan, fingerprint(file, input_files(file), experiment, None)


def test_every_alias_is_among_the_names_tested_here():
    assert set(ALIASES) <= {name.lower() for name in USUAL_NAMES}


@pytest.mark.parametrize(("usual", "ours"), USUAL_NAMES.items())
def test_a_usual_name_in_any_letter_case_gives_the_same_plan_and_fingerprint(config, usual, ours):
    wanted = planned(config, ours)
    assert wanted[0].analysis.scheme == ours
    for spelling in (usual, usual.lower(), usual.upper()):
        assert planned(config, spelling) == wanted


@pytest.mark.slow
def test_another_name_makes_no_cycle_stale_but_another_scheme_does(config):
    cycles = run_in_process(config, "analysis.scheme=sqrt").path / "cycles"
    before = snapshot(cycles)
    run_in_process(config, "analysis.scheme=ETKF")
    assert snapshot(cycles) == before
    with pytest.raises(EnkfError, match=r"analysis\.scheme.* affects cycle 1"):
        run_in_process(config, "analysis.scheme=EAKF")


@pytest.mark.parametrize("name", ["letkf", "LETKF", "lestkf"])
def test_the_name_of_a_local_filter_is_refused_without_localisation(config, name):
    with pytest.raises(EnkfError, match=f"`{name}` is a local analysis, and needs `localisation`.* `etkf`"):
        load_config(config, [f"analysis={{scheme: {name}}}"])


def test_enoi_needs_no_ensemble_size_in_any_letter_case(config):
    past = np.random.default_rng(0).normal(size=(4, 6, 8))
    xr.Dataset({"u": (("time", "y", "x"), past)}, {"time": np.arange(4)}).to_netcdf(
        config.with_name("past.nc")
    )
    changes = ["ensemble={first_guess: start.nc}", "analysis={scheme: EnOI, static: past.nc}"]
    plan = plan_experiment(load_config(config, changes), cycling=True).plan
    assert (plan.members, plan.analysis.scheme, plan.analysis.static.size) == (1, "enoi", 4)
    with pytest.raises(EnkfError, match="size"):
        load_config(config, [*changes, "analysis={scheme: ETKF}"])


def test_the_json_schema_accepts_and_offers_the_usual_names():
    schema = json.loads(json_schema())
    validator = jsonschema.Draft202012Validator(schema)

    def accepts(scheme):
        return validator.is_valid({"state": ["u"], "ensemble": {"size": 2}, "analysis": {"scheme": scheme}})

    assert all(accepts(name) and accepts(name.lower()) for name in USUAL_NAMES) and not accepts(3)
    # Any text is valid, since it may name a user's function. An editor completes only those that are listed.
    forms = schema["$defs"]["AnalysisConfig"]["properties"]["scheme"]["anyOf"]
    assert {name.lower() for name in USUAL_NAMES} <= {name for form in forms for name in form.get("enum", ())}


def test_the_reference_lists_every_name():
    (row,) = (line for line in reference().splitlines() if line.startswith("| `scheme` |"))
    assert [name for name in (*SCHEMES, *ALIASES) if f"`{name}`" not in row] == []
