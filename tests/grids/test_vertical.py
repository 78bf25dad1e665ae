"""Levels whose depth differs from column to column."""

import numpy as np
import pytest
import xarray as xr
from support.grid_kinds import (
    KINDS,
    bent,
    curvilinear,
    grid_of,
    hybrid_heights,
    interpolated,
    linear,
)
from support.planned import planned, seen

from enkf_tasks.observations.positions import locating_axes, observed_levels


def test_sigma_for_every_cell_is_no_depth(tmp_path):
    kind = KINDS["scattered"]()
    sigma = np.array([[-0.25], [-0.75]]) + 0 * kind.lon
    data = kind.dataset(sigma, ["k"]).assign_coords(siglay=(("k", "node"), sigma, {"positive": "up"}))
    assert [axis.name for axis in locating_axes(grid_of(tmp_path, data))] == ["lon", "lat", "k"]


@pytest.mark.parametrize("form", ["ocean_s_coordinate_g1", "ocean_s_coordinate_g2", "ocean_sigma_coordinate"])
@pytest.mark.parametrize("point", ["rho", "u"])
def test_levels_that_follow_the_terrain_are_found_by_depth(tmp_path, form, point):
    j, i = np.mgrid[:4, :5]
    s, hc, h = np.linspace(-0.9, -0.1, 5), 10.0, 50.0 + 30 * i + 5 * j
    terms = (
        "sigma: s_rho eta: zeta depth: h"
        if "sigma" in form
        else "s: s_rho C: Cs eta: zeta depth: h depth_c: hc"
    )
    others = {"h": (("eta_rho", "xi_rho"), h), "hc": hc, "Cs": ("s_rho", -(s**2))}
    if point == "u":
        j, i = j[:, 1:], i[:, 1:] - 0.5
        h = 50.0 + 30 * i + 5 * j
    S, C = s[:, None, None], -(s[:, None, None] ** 2)
    z = {"1": hc * S + (h - hc) * C, "2": h * (hc * S + h * C) / (hc + h), "e": S * h}[form[-1]]
    (lon, lat), plane = bent(j, i), (f"eta_{point}", f"xi_{point}")
    field = linear(lon, lat) + 0.1 * z
    data = xr.Dataset(
        {
            "v": (("s_rho", *plane), field),
            f"lon_{point}": (plane, lon),
            f"lat_{point}": (plane, lat),
            **others,
        },
        {"s_rho": ("s_rho", s, {"standard_name": form, "formula_terms": terms})},
    )
    x, y = bent(np.array([1.3, 2, 2, 2]), np.array([2.2, i[2, 2], i[2, 2], i[2, 2]]))
    values, status = interpolated(grid_of(tmp_path, data), field, x, y, [40, 0, h[2, 2], h[2, 2] + 1])
    np.testing.assert_allclose(values[:3], [linear(x[0], y[0]) - 4, field[-1, 2, 2], field[0, 2, 2]])
    assert status[3] == "below_bottom"


@pytest.mark.parametrize(("sign", "order"), [(1, 1), (-1, -1)])
def test_depths_given_for_every_cell_are_used_unless_they_move(tmp_path, sign, order):
    kind = curvilinear()
    depth = (np.array([0.1, 0.4, 0.8])[:, None, None] * (10 * kind.lat))[::order]
    field = linear(kind.lon, kind.lat) + 0.1 * depth
    data = kind.dataset(field, ["k"]).assign_coords(z=(("k", "y", "x"), sign * depth, {"units": "m"}))
    lon, lat = bent(3.3, 4.6)
    values, status = interpolated(grid_of(tmp_path, data), field, lon, lat, [50, 200, 500, -5])
    np.testing.assert_allclose(values[:2], linear(lon, lat) + np.array([5, 20]))
    assert status[2:] == ["below_bottom", "outside_grid"]
    moving = data.assign_coords(z=data["z"].expand_dims("time"), k=("k", [5.0, 15, 25], {"positive": "down"}))
    moving["v"] = moving["v"].variable.set_dims({"time": 1, **moving["v"].sizes})
    assert [axis.role for axis in locating_axes(grid_of(tmp_path, moving))] == ["lon", "lat", "other"]


@pytest.mark.parametrize(
    ("long_name", "positive", "expected", "noted"),
    [
        ("Layer pseudo-depth, -z*", None, [2.5, "below_bottom"], True),
        ("Layer pseudo-depth, -z*", "down", [2.5, "below_bottom"], False),
        ("Layer z-rho", "down", [2.5, "below_bottom"], False),
    ],
)
def test_depths_that_claim_to_count_upwards(tmp_path, long_name, positive, expected, noted):
    attributes = {"long_name": long_name, "units": "meter", "positive": "up"}
    data = xr.Dataset({"v": ("Layer", [1.0, 3])}, {"Layer": ("Layer", [10.0, 30], attributes)})
    grid = {"coordinates": {"Layer": {"positive": positive}}} if positive else {}
    experiment = planned(tmp_path, data, {"depth": [25, 40]}, grid=grid)
    assert seen(experiment, data["v"]) == expected and bool(experiment.notes) == noted


def test_hybrid_heights_are_found_by_altitude(tmp_path):
    data = hybrid_heights()
    experiment = planned(
        tmp_path, data, {"lon": [0, 1, 0, 0, 0], "lat": 42, "altitude": [205, 330, 101, 90, 400]}
    )
    assert seen(experiment, data["v"]) == pytest.approx([205, 330, 105, "below_bottom", "outside_grid"])
    assert observed_levels(experiment.windows[1], experiment.variables)[[0, 2]] == pytest.approx([2, 1])


def test_sigma_for_every_cell_gives_depths_if_it_has_a_formula(tmp_path):
    kind = KINDS["scattered"]()
    sigma, h = np.array([[-0.25], [-0.75]]) + 0 * kind.lon, 100 + kind.lat
    formula = {"standard_name": "ocean_sigma/general_coordinate", "formula_terms": "sigma: siglay depth: h"}
    data = kind.dataset(-sigma * h, ["siglay"]).assign(
        siglay=(("siglay", "node"), sigma, formula), h=("node", h)
    )
    values, status = interpolated(grid_of(tmp_path, data), -sigma * h, *bent(3.3, 4.6), [60, 500])
    assert values[0] == pytest.approx(60) and status[1] == "below_bottom"
