"""Operators and layers on curvilinear, unstructured and terrain-following grids."""

import numpy as np
import pytest
import xarray as xr
from support.grid_kinds import KINDS, bent
from support.helpers import analyse, write_config, write_table
from support.paper_spline import paper_spline

A = np.array([1.0, 2.0, 4.0])
OPERATOR = "def at(state, rows):\n    return rows.interpolate('v')\n"


def analysed(folder, members, state, rows, sources, **localisation):
    (folder / "op.py").write_text(OPERATOR)
    xr.concat(members, "member", data_vars=state).to_netcdf(folder / "ens.nc")
    common = {"files": write_table(folder / "obs.csv", value=1.0, **rows), "variable": "v", "error": 1}
    config = write_config(
        folder,
        state=state,
        ensemble={"members": "ens.nc"},
        observations={name: common | source for name, source in sources.items()},
        analysis={
            "localisation": {"radius": "900 km"} | localisation,
            "inflation": "none",
            "outliers": "none",
        },
    )
    return analyse(config)


def assert_like_the_built_in(table):
    own, plain = (table[table.source == name] for name in ("own", "plain"))
    assert own.status.tolist() == plain.status.tolist()
    np.testing.assert_allclose(
        own[["forecast", "analysis"]], plain[["forecast", "analysis"]], rtol=1e-6, atol=1e-9
    )


BOTH = {"own": {"operator": "op.py:at"}, "plain": {}}


@pytest.mark.parametrize("name", KINDS)
def test_interpolation_with_land_equals_the_built_in(tmp_path, name):
    kind, rng = KINDS[name](), np.random.default_rng(0)
    wet = kind.lon < 180 + 4 * np.array([1, 0]).reshape(2, *[1] * kind.lon.ndim)
    fields = np.where(wet, rng.normal(size=(3, *wet.shape)), np.nan)
    members = [kind.dataset(each, ["depth"]).assign_coords(depth=[5.0, 50]) for each in fields]
    rows = {"lon": rng.uniform(168, 192, 80), "lat": rng.uniform(28, 42, 80), "depth": rng.uniform(0, 60, 80)}
    table = analysed(tmp_path, members, ["v"], rows, BOTH).observations
    assert set(table.status) == {"assimilated", "on_land", "outside_grid", "below_bottom"}
    assert_like_the_built_in(table)


def test_interpolation_on_orca2_equals_the_built_in(tmp_path, reference_data):
    data = xr.load_dataset(reference_data / "grids" / "orca2_votemper.nc", decode_times=False)
    members = [data.assign(v=data.votemper * a).drop_vars("votemper") for a in A]
    rng = np.random.default_rng(0)
    rows = {"lon": rng.uniform(-20, 90, 400), "lat": rng.uniform(10, 89, 400)}
    assert_like_the_built_in(analysed(tmp_path, members, ["v"], rows, BOTH).observations)


@pytest.mark.parametrize("name", KINDS)
def test_layers_whose_means_are_linear_in_longitude(tmp_path, name):
    kind, h, means = KINDS[name](), np.array([10.0, 30, 20]), np.array([3.0, 1, 2])
    members = []
    for a in A:
        data = kind.dataset(np.multiply.outer(means, kind.lon), ["layer"])
        members.append(data.assign(h=data.v.copy(data=np.multiply.outer(a * h, np.ones_like(kind.lon)))))
    rows = {"lon": [-179.0, -179.0], "lat": [35.0, 35.0], "depth": [33, 141]}
    table = analysed(tmp_path, members, ["v", "h"], rows, {"ctd": {"thickness": "h"}}).observations
    assert table.status.tolist() == ["assimilated", "below_bottom"]
    assert table.forecast[0] == pytest.approx(
        181 * np.mean([paper_spline(a * h, means, 33) for a in A]), rel=1e-7
    )


def test_levels_that_follow_the_terrain(tmp_path):
    j, i = np.mgrid[:4, :5]
    (lon, lat), plane, rng = bent(j, i), ("eta_rho", "xi_rho"), np.random.default_rng(0)
    sigma = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: s_rho eta: zeta depth: h"}
    others = {"h": (plane, 50.0 + 30 * i), "lon_rho": (plane, lon), "lat_rho": (plane, lat)}
    levels = {"s_rho": ("s_rho", np.linspace(-0.9, -0.1, 5), sigma)}
    members = [
        xr.Dataset({"v": (("s_rho", *plane), rng.normal(size=(5, 4, 5))), **others}, levels) for _ in A
    ]
    x, y = bent(rng.uniform(0, 3, 30), rng.uniform(0, 4, 30))
    rows = {"lon": x, "lat": y, "depth": rng.uniform(0, 150, 30)}
    table = analysed(tmp_path, members, ["v"], rows, BOTH, vertical_radius=0.3).observations
    assert set(table.status) == {"assimilated", "below_bottom"}
    assert_like_the_built_in(table)
