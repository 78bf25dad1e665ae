"""Staggered points whose positions come from other points of their grid."""

import numpy as np
import pytest
import xarray as xr
from support.grid_kinds import grid_of
from support.planned import planned, seen


def sheared(j, i):
    return 178 + 0.5 * i + 0.1 * j, 40 + 0.5 * j + 0.2 * i


def assert_at(mesh, lon, lat):
    # A chord between neighbours leaves the line of constant bearing by this much.
    np.testing.assert_allclose([mesh.x % 360, mesh.y], [lon, lat], rtol=0, atol=5e-3)


def sgrid(padding, faces):
    lon, lat = sheared(*np.mgrid[:5, :6])
    topology = {
        "cf_role": "grid_topology",
        "node_dimensions": "xi_u eta_v",
        "face_dimensions": f"xi_rho: xi_u (padding: {padding}) eta_rho: eta_v (padding: {padding})",
        "node_coordinates": "lon_psi lat_psi",
    }
    nodes = ("eta_v", "xi_u")
    return xr.Dataset(
        {
            "v": (("eta_rho", "xi_u"), np.zeros((faces, 6)), {"grid": "grid", "location": "edge1"}),
            "grid": ((), 0, topology),
            "lon_psi": (nodes, lon),
            "lat_psi": (nodes, lat),
        }
    )


@pytest.mark.parametrize(
    ("padding", "faces", "first"), [("both", 6, -0.5), ("low", 5, -0.5), ("high", 5, 0.5), ("none", 4, 0.5)]
)
def test_sgrid_points_lie_between_the_nodes(tmp_path, padding, faces, first):
    j, i = np.mgrid[:faces, :6]
    assert_at(grid_of(tmp_path, sgrid(padding, faces)).mesh, *sheared(j + first, i))


def test_sgrid_points_keep_positions_of_their_own(tmp_path):
    lon, lat = sheared(*np.mgrid[:6, :6] - 0.3)
    data = sgrid("both", 6).assign(lon_u=(("eta_rho", "xi_u"), lon), lat_u=(("eta_rho", "xi_u"), lat))
    np.testing.assert_array_equal(grid_of(tmp_path, data).mesh.y, lat)


@pytest.mark.parametrize(("order", "first"), [(("lath", "lonq"), 0.5), (("lonq", "lath"), -0.5)])
def test_nominal_axes_give_way_to_the_true_positions_of_the_tracers(tmp_path, order, first):
    j, i = np.mgrid[:5, :6]
    axes = {"lath": np.arange(5.0), "lonh": np.arange(6.0), "lonq": np.arange(first, 6)}
    lon, lat = sheared(j, i)
    true_latitude = sheared(axes["lath"][:, None], axes["lonq"])[1]
    data = xr.Dataset({"v": (("lath", "lonq"), true_latitude)}, axes).transpose(*order, "lonh")
    data = data.assign(geolon=(("lath", "lonh"), (lon + 180) % 360 - 180), geolat=(("lath", "lonh"), lat))
    experiment = planned(tmp_path, data, {"lon": [180], "lat": [41.5]})
    assert seen(experiment, data["v"]) == pytest.approx([41.5], abs=5e-3)
    assert "interpolated from 'geolon'" in experiment.notes[0]


def test_axes_that_the_true_positions_repeat_stay_axes(tmp_path):
    lat, lon = np.mgrid[40:45.0, :6.0]
    axes = {"lath": lat[:, 0], "lonh": lon[0], "lonq": lon[0] + 0.5}
    plane = ("lath", "lonh")
    data = xr.Dataset({"v": (("lath", "lonq"), lat), "geolon": (plane, lon), "geolat": (plane, lat)}, axes)
    experiment = planned(tmp_path, data, {"lon": [2], "lat": [41]})
    assert experiment.variables[0].grid.mesh is None and not experiment.notes
