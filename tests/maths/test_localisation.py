import numpy as np
from support import theory

from enkf_tasks.maths.localisation import TAPERS


def test_tapers_follow_their_formulas():
    distance = np.linspace(0, 1.5, 301)
    np.testing.assert_allclose(TAPERS["gaspari_cohn"](distance), theory.gaspari_cohn(distance, 1), atol=1e-14)
    np.testing.assert_allclose(
        TAPERS["gaspari_cohn_squared"](distance), theory.gaspari_cohn(distance, 1) ** 2, atol=1e-14
    )
    assert list(TAPERS["step"](np.array([0, 1, 1.001]))) == [1, 1, 0]
    assert (TAPERS["gaspari_cohn"](1 - np.logspace(-16, -1)) >= 0).all()
