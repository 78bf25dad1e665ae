"""The name that the report gives to a run's method."""

import pytest
from support.helpers import small_twin

from enkf_tasks.config.load import load_config
from enkf_tasks.driver.prepare import lock_and_prepare
from enkf_tasks.report.wording import method_name, skill_line

LOCAL = {"localisation": {"radius": 4}}
NONE = {"inflation": "none"}


@pytest.mark.parametrize(
    ("analysis", "smoother", "expected"),
    [
        (NONE, None, "Ensemble transform Kalman filter (ETKF)."),
        (
            LOCAL | {"inflation": {"relaxation": 0.5}},
            {"lag": 2},
            "Local ensemble transform Kalman filter (LETKF) with RTPS inflation of 0.5, and an ensemble"
            " Kalman smoother (EnKS) of lag 2.",
        ),
        (
            {"scheme": "denkf", "localisation": {"radius": 4, "method": "covariance"}, "inflation": 1.02},
            None,
            "Deterministic ensemble Kalman filter (DEnKF) with covariance localisation and fixed posterior"
            " inflation of 1.02.",
        ),
        (
            NONE,
            {"method": "es"},
            "Ensemble smoother (ES), whose one update is that of the ensemble transform Kalman filter"
            " (ETKF).",
        ),
        ({"scheme": "none"}, None, "Free run (open loop)."),
    ],
)
def test_the_method_is_named_as_in_a_paper(tmp_path, analysis, smoother, expected):
    config = small_twin(tmp_path, analysis=analysis, smoother=smoother, free_run=None)
    plan, lock = lock_and_prepare(load_config(config))
    lock.release()
    assert method_name(plan) == f"{expected} This is a twin experiment (OSSE)."


def test_skill_that_the_first_leads_lack_is_not_claimed_for_them():
    estimates = {"persistence": {"crps_skill": [-0.3, 0.04, 0.2]}, "free_run": {"crps_skill": [0.5, 0.1, 0]}}
    own = {"lead": [1, 2, 3], "estimates": estimates, "skill_runs_out": {"persistence": None, "free_run": 3}}
    assert skill_line({"sources": {"a": own}, "lead_units": "days"}, "a") == (
        "Against persistence, skill lasts to the longest lead (3 days), but begins only at 3 days; against"
        " the free run, skill runs out at a lead of 3 days."
    )
