"""`enkf check` shows how each variable's coordinates were understood."""

import numpy as np
import xarray as xr
from support.planned import planned

from enkf_tasks.cli.check import overview


def test_axes_are_shown_with_units_direction_and_range(tmp_path):
    axes = {"z": ("z", [-50.0, -5], {"units": "m"}), "lat": [44, 40], "lon": [350, 10]}
    field = (("z", "lat", "lon", "size"), np.zeros((2, 2, 2, 3)), {"units": "K"})
    data, rows = xr.Dataset({"v": field, "w": field}, axes), {"lon": [0], "lat": 42, "depth": 9, "size": 0}
    lines = overview(planned(tmp_path, data, rows, state=["v", "w"]))
    assert lines[2] == (
        "  in K; z -50 to -5 m, positive up; lat 44 to 40 degrees north; lon 350 to 370 degrees east; size"
        " numbered 0 to 2"
    )
    assert lines[4] == "  in K; on the grid of v"


def test_a_mesh_is_shown_by_the_range_of_its_positions(tmp_path):
    data = xr.Dataset({"v": ("n", [0.0, 1, 2]), "lon": ("n", [175, -175, 179]), "lat": ("n", [10, 10, 20])})
    lines = overview(planned(tmp_path, data, {"lon": [179], "lat": [12]}))
    assert lines[2] == "  lon 175 to 185 degrees east; lat 10 to 20 degrees north"
