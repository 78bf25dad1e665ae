"""The name that the report gives to a run's method."""

import pytest
from support.helpers import small_twin

from enkf_tasks.config.load import load_config
from enkf_tasks.driver.prepare import lock_and_prepare
from enkf_tasks.report.wording import method_name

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
