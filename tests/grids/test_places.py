"""Choosing the places of a local analysis."""

import numpy as np

from enkf_tasks.grids.grid import Axis, Grid
from enkf_tasks.grids.places import choose_places


def test_one_set_of_places_serves_staggered_grids_and_skips_land():
    centres, faces = (
        Grid((Axis(name, 4, "x", np.arange(4) + shift),)) for name, shift in (("xt", 0), ("xu", 0.5))
    )
    places = choose_places(
        [(centres, np.array([1, 1, 0, 0], bool)), (faces, np.array([1, 0, 0, 0], bool))], None
    )
    assert places.lattice.axes[0].values[places.nodes].tolist() == [0, 0.5, 1]


def test_spacing_keeps_the_ends_of_a_bounded_axis():
    grid = Grid((Axis("x", 11, "x"),))
    assert choose_places([(grid, np.ones(11, bool))], 3).lattice.axes[0].values.tolist() == [0, 3, 6, 9, 10]
