"""What is refused, and what is noted, about the limits on what an observation may change."""

import pytest
from support.helpers import write_table
from support.two_variables import experiment

from enkf_tasks import EnkfError
from enkf_tasks.config.load import load_config
from enkf_tasks.planning.experiment import plan_experiment

BY_CORRELATION = "analysis.localise_by_correlation"


def plan(folder, *assignments):
    write_table(folder / "rain.csv", time=range(5), rain=1.0, wind=2.0)
    config = experiment(
        folder,
        parameters={"k": {"mean": 0, "std": 1}},
        noise={"u": {"std": 0.1}},
        forcing={"rain": {"file": "rain.csv", "noise": {"std": 0.5}}, "wind": {"file": "rain.csv"}},
    )
    return plan_experiment(load_config(config, assignments), cycling=True)


@pytest.mark.parametrize(
    ("assignments", "message"),
    [
        ("observations.a.updates=[uu]", "a.updates: 'uu' is no state variable, parameter or forcing"),
        ("observations.a.updates=[]", "observations.a.updates"),
        ("observations.a.updates=u_noise", "'u_noise' goes with 'u'"),
        ("observations.a.updates=wind", "the forcing 'wind' has no `noise`"),
        ("observations.a.updates=u observations.a.use=verify", "`updates` would have no effect"),
        ("observations.a.updates=u analysis.scheme=none", "a.updates would have no effect"),
        ("observations.a.updates=k analysis.never_update=k", "'k' is in analysis.never_update too"),
        ("analysis.never_update=q", "never_update: 'q' is no state variable"),
        ("analysis.never_update=[u,v,k,rain]", "leaves nothing to update"),
        ("analysis.never_update=k analysis.scheme=none", "`never_update` would have no effect"),
        ("analysis.never_update=k analysis.rotation=true", "rotation mixes every variable .* 'k'"),
        ("analysis.never_update=k parameters.k.keep_spread=0.5", "k.keep_spread would have no effect"),
        (f"{BY_CORRELATION}=true", "with 6 members no correlation can exceed"),
        (f"{BY_CORRELATION}=1.5", "threshold"),
        (f"{BY_CORRELATION}=u", "'u' is in `state`"),
        (f"{BY_CORRELATION}=q", "'q' is not in `parameters`"),
        (f"{BY_CORRELATION}=0.5 parameters=null", "acts on `parameters`, and there are none"),
        (f"{BY_CORRELATION}=0.5 analysis.never_update=k", "would have no effect on 'k'"),
        ("analysis.incremental.steps=3 model.step=0.5", "steps is 3, but a cycle has only 2 model steps"),
        ("analysis.incremental.steps=1 smoother.method=es", "incremental would have no effect"),
        ("analysis.incremental.steps=1 analysis.scheme=none", "`incremental` would have no effect"),
        ("analysis.incremental.steps=1 analysis.rotation=true", "cannot spread analysis.rotation"),
    ],
)
def test_a_setting_without_a_meaning_is_refused(tmp_path, assignments, message):
    with pytest.raises(EnkfError, match=message):
        plan(tmp_path, *assignments.split())


def test_the_user_is_told_what_no_source_names(tmp_path):
    notes = plan(tmp_path, "observations.a.updates=u", "observations.b.updates=[u,k]").notes
    assert "No source's `updates` names v, the noise of rain, so no analysis changes them." in notes
