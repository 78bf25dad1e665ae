"""`twin.seed` fixes a twin's truth and its synthetic observations, apart from the members."""

import pandas as pd
import pytest
import xarray as xr
from support.forecasting import linear
from support.helpers import BATCHED, run_in_process, small_twin

from enkf_tasks import EnkfError
from enkf_tasks.cli.check import overview
from enkf_tasks.config.load import load_config
from enkf_tasks.planning.experiment import plan_experiment
from enkf_tasks.report.summary import summarise

OBSERVED = ["time", "x", "y", "value"]


@pytest.mark.slow
def test_the_truth_is_that_of_its_own_seed_and_the_members_are_those_of_theirs(tmp_path):
    parameters = {"k": {"mean": 1, "std": 0.1}}
    config = small_twin(tmp_path, twin={"noise": True}, parameters=parameters, smoother=None, jobs=BATCHED)
    three, four = (run_in_process(config, f"seed={seed}", f"output=plain{seed}") for seed in (3, 4))
    mixed = run_in_process(config, "seed=4", "twin.seed=3")
    xr.testing.assert_identical(mixed.truth.compute(), three.truth.compute())
    pd.testing.assert_frame_equal(
        mixed.observations[OBSERVED], three.observations[OBSERVED], check_exact=True
    )
    xr.testing.assert_identical(mixed.free_run.compute(), four.free_run.compute())
    assert (three.truth["u"] != four.truth["u"]).all() and (three.free_run["u"] != four.free_run["u"]).all()
    with pytest.raises(EnkfError, match=r"twin\.seed"):
        run_in_process(config, "seed=4", "twin.seed=5")


def test_a_twin_that_reads_values_says_that_they_may_not_belong_to_its_truth(tmp_path):
    config, words = linear(tmp_path, 1, twin=True), "'gauges' are read from files, and may not belong"

    def checked(*assignments):
        return " ".join(overview(plan_experiment(load_config(config, assignments), cycling=True)))

    assert words in checked() and words in " ".join(summarise(run_in_process(config))["notes"])
    assert words not in checked("observations.gauges.synthetic={}") + checked("twin=false")
