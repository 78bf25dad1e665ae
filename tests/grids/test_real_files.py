"""Four files as their models wrote them."""

import numpy as np
import pytest
import xarray as xr
from support import theory
from support.grid_kinds import grid_of, interpolated, unrotated
from support.helpers import IDENTITY, analyse, run_in_process, write_config, write_table

N = 5


@pytest.fixture
def opened(reference_data):
    return lambda name: xr.load_dataset(reference_data / "grids" / name, decode_times=False)


def analysed(folder, data, name, localisation, **table):
    """The members (..., N), which are the file's field with noise; their analysis; and the observations."""
    A = (data[name].values + np.random.default_rng(0).normal(size=(N, *data[name].shape))).astype("f4")
    for member, values in enumerate(A):
        data.assign({name: data[name].copy(data=values)}).to_netcdf(folder / f"mem{member}.nc")
    source = {"files": write_table(folder / "a.csv", **table), "variable": name, "error": 0.5}
    analysis = {"localisation": localisation, "inflation": "none", "outliers": "none"}
    config = {"state": [name], "ensemble": {"members": "mem*.nc"}, "observations": {"a": source}}
    run = analyse(write_config(folder, analysis=analysis, **config))
    return (
        np.moveaxis(A, 0, -1).astype(float),
        np.moveaxis(run.analysis[name][0].values, 0, -1),
        run.observations,
    )


def expected(A, HA, y, taper):
    result = A.copy()
    for cell in map(tuple, np.argwhere(taper.any(axis=-1))):
        result[cell] = A[cell] @ theory.sqrt_weights(HA, np.array(y), 0.5, taper[cell])
    return result


def tapers(lon, lat, at_lon, at_lat, radius):
    lon, lat = (np.asarray(each, float)[..., None] for each in (lon, lat))
    return theory.gaspari_cohn(
        theory.chord(lon, lat, np.array(at_lon, float), np.array(at_lat, float)), radius
    )


def test_orca2_is_analysed_across_its_seam_and_its_fold(tmp_path, opened):
    data = opened("orca2_votemper.nc")
    lon, lat = data["nav_lon"].values.astype(float), data["nav_lat"].values.astype(float)
    # On the seam in the Indian Ocean, beside the fold, in the Sahara, and south of the grid.
    x, y = [lon[40, [0, -1]].mean(), lon[146, 40], 10, 0], [lat[40, 0], lat[146, 40], 22, -85]
    values = [data["votemper"][40, 0].item(), 0.0]
    local = {"radius": "700 km", "spacing": "grid"}
    A, analysis, table = analysed(tmp_path, data, "votemper", local, lon=x, lat=y, value=[*values, 1, 1])
    assert list(table["status"]) == ["assimilated", "assimilated", "on_land", "outside_grid"]
    HA, taper = np.array([(A[40, 0] + A[40, -1]) / 2, A[146, 40]]), tapers(lon, lat, x[:2], y[:2], 700)
    assert taper[146, 140, 1] > 0 and taper[40, -2, 0] > 0
    np.testing.assert_allclose(analysis, expected(A, HA, values, taper), rtol=0, atol=1e-5)


def test_every_wet_point_of_orca2_is_found_although_its_seas_are_moved_about(tmp_path, opened):
    data = opened("orca2_votemper.nc")
    grid, field = grid_of(tmp_path, data, "votemper"), data["votemper"].values
    wet = np.isfinite(field)
    lon, lat = data["nav_lon"].values, data["nav_lat"].values
    np.testing.assert_allclose(interpolated(grid, field, lon[wet], lat[wet])[0], field[wet], atol=1e-4)
    # Wherever a point is given a value, that comes from nearby; and the grid has no hole.
    x, y = np.random.default_rng(0).uniform([-180, -77], [180, 90], (20000, 2)).T
    from_lat, status = interpolated(grid, np.where(wet, lat, np.nan), x, y)
    assert set(status) == {"assimilated", "on_land"}
    assert np.nanmax(np.abs(from_lat - y)) < 2.5


def test_a_rotated_pole_is_placed_by_its_grid_mapping(tmp_path, opened):
    data, name = opened("rotated_pole.nc"), "air_pressure_at_sea_level"
    rlon, rlat = (data[f"grid_{each}itude"].values.astype(float) for each in ("long", "lat"))
    lon, lat = unrotated(rlon, rlat[:, None], 177.5, 37.5)
    # The grid's origin is in the English Midlands.
    np.testing.assert_allclose(unrotated(0, 0, 177.5, 37.5), [357.5, 52.5])
    x, y, value = [lon[10, 21], rlon[5]], [lat[10, 21], rlat[5]], data[name][10, 21].item() + 1
    A, analysis, table = analysed(tmp_path, data, name, {"radius": "900 km"}, lon=x, lat=y, value=value)
    assert list(table["status"]) == ["assimilated", "outside_grid"]
    taper = tapers(lon, lat, x[:1], y[:1], 900)
    np.testing.assert_allclose(analysis, expected(A, A[None, 10, 21], [value], taper), rtol=1e-7)


def test_profiles_with_a_mask_that_changes_with_depth(tmp_path, opened):
    data = opened("atlantic_profiles.nc")
    lon, lat, depth = (data[name].values.astype(float) for name in ("lon", "lat", "depth"))
    wet = np.isfinite(data["theta"].values)
    j, i = np.argwhere(wet[0] & ~wet[-1])[0]
    # The file's first longitude, 0.5, is the eastern neighbour of its last, 355.5.
    at = {"lon": [-2, lon[i], 100], "lat": [lat[2], lat[j], lat[2]], "depth": [20, depth[-1], 20]}
    local = {"radius": "1500 km", "vertical_radius": "60 m"}
    A, analysis, table = analysed(tmp_path, data, "theta", local, value=298.0, **at)
    assert list(table["status"]) == ["assimilated", "below_bottom", "outside_grid"]
    taper = tapers(lon, lat[:, None], [-2], lat[2:3], 1500)
    taper = taper * theory.gaspari_cohn(np.abs(depth - 20), 60)[:, None, None, None]
    HA = A[1:3, 2, [0, -1]].mean(axis=(0, 1))[None]
    np.testing.assert_allclose(analysis, expected(A, HA, [298.0], taper), rtol=1e-7)


def test_a_regional_grid_with_a_360_day_calendar(tmp_path, opened):
    data = opened("A1B_north_america.nc")
    for member in range(N):
        data.isel(time=[member]).to_netcdf(tmp_path / f"mem{member}.nc")
    table = write_table(tmp_path / "a.csv", time="2000-02-30", lon=[-96.5625, 100], lat=40, value=285)
    config = write_config(
        tmp_path,
        IDENTITY,
        cycles={"start": "2000-02-01", "end": "2000-03-01", "every": "30 days", "calendar": "360_day"},
        state=["air_temperature"],
        ensemble={"members": "mem*.nc"},
        observations={"a": {"files": table, "variable": "air_temperature", "error": 0.5}},
        analysis={"localisation": {"radius": "1000 km"}, "inflation": "none", "outliers": "none"},
    )
    run = run_in_process(config)
    assert list(run.observations["status"]) == ["assimilated", "outside_grid"]
    A = np.moveaxis(data["air_temperature"].values[:N], 0, -1).astype(float)
    taper = tapers(data["longitude"].values, data["latitude"].values[:, None], [-96.5625], [40], 1000)
    result = expected(A, A[20, 20:22].mean(axis=0)[None], [285.0], taper)
    np.testing.assert_allclose(
        np.moveaxis(run.analysis["air_temperature"][0].values, 0, -1), result, rtol=1e-7
    )
