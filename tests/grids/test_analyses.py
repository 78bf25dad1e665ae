"""Whole runs on every kind of grid, with and without vertical localisation, against a loop over cells."""

import numpy as np
import pytest
import xarray as xr
from support import theory
from support.grid_kinds import KINDS, Kind, bent, curvilinear, wrapped
from support.helpers import IDENTITY, analyse, run_in_process, write_config, write_table
from support.sizes import shrink

from enkf_tasks import EnkfError
from enkf_tasks.store.variables import read_places

N, RADIUS = 5, 900
DEPTH = np.array([0.0, 30, 100])


def rectilinear():
    lon, lat = np.arange(170.0, 190, 4), np.arange(42.0, 29, -4)
    return Kind(("lat", "lon"), *np.meshgrid(lon, lat), {"lon": wrapped(lon), "lat": lat}, {})


def save(folder, members):
    xr.concat(members, "member", data_vars=[name for name in members[0] if name in STATE]).to_netcdf(
        folder / "ens.nc"
    )
    return {"members": "ens.nc"}


STATE = ("v", "ssh", "w", "u")


def weights(HA, y, at, lon, lat, depth, vertical_radius):
    """X5 for one cell. A depth of NaN, the cell's or an observation's, is the whole column."""
    taper = theory.gaspari_cohn(theory.chord(lon, lat, at[0], at[1]), RADIUS)
    if vertical_radius:
        taper = taper * theory.gaspari_cohn(np.nan_to_num(np.abs(at[2] - depth)), vertical_radius)
    return theory.sqrt_weights(HA, y, 0.5, taper), taper.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "vertical_radius", "lag"),
    [
        ("rectilinear", 80, 1),
        ("rectilinear", 80, "all"),
        ("curvilinear", 80, "all"),
        ("rotated", None, "all"),
        ("scattered", None, 1),
        ("nodes", 80, 2),
        ("faces", None, 2),
    ],
)
def test_filter_inflation_and_smoother_equal_a_loop_over_cells(
    tmp_path, monkeypatch, name, vertical_radius, lag
):
    shrink(monkeypatch.setattr, 1500)
    kind, random = (KINDS | {"rectilinear": rectilinear})[name](), np.random.default_rng(0)
    lon, lat = kind.lon.ravel(), kind.lat.ravel()
    # Three levels of v, sea level, and w at a height of -65 m.
    depths = np.append(DEPTH, [np.nan, 65])
    A = random.normal(size=(5, lon.size, N))
    A[:, 7] = A[2, 9] = np.nan
    members = []
    for values in np.moveaxis(A, -1, 0).reshape(N, 5, *kind.lon.shape):
        data = kind.dataset(values[:3], ["depth"]).assign_coords(depth=DEPTH, zw=[-65.0])
        data["ssh"] = (kind.dimensions, values[3], kind.attributes)
        members.append(data.assign(w=((*kind.dimensions, "zw"), values[4][..., None], kind.attributes)))
    level, column, y = np.array([0, 1, 2, 3]), np.array([1, 12, 13, 6]), random.normal(size=(2, 4))
    at = lon[column], lat[column], depths[level]
    sources = {}
    for variable, rows in (("ssh", slice(3, 4)), ("v", slice(3))):
        table = {key: np.tile(each[rows], 2) for key, each in zip(("lon", "lat", "depth"), at, strict=True)}
        time = np.repeat([1, 2], len(y[0, rows]))
        file = write_table(tmp_path / f"{variable}.csv", time=time, value=y[:, rows].ravel(), **table)
        sources[variable] = {"files": file, "variable": variable, "error": 0.5}
    local = {"radius": f"{RADIUS} km", "spacing": "grid", "vertical_radius": vertical_radius}
    config = write_config(
        tmp_path,
        IDENTITY,
        cycles={"start": 0, "end": 2, "every": 1},
        state=["v", "ssh", "w"],
        ensemble=save(tmp_path, members),
        observations=sources,
        analysis={"localisation": local, "inflation": 1.1, "outliers": "none"},
        smoother={"lag": lag},
        jobs={"members": "all"},
    )
    run = run_in_process(config, threads=2)

    analyses, X5 = [A], np.empty((2, 5, lon.size, N, N))
    for k in range(2):
        HA, A = A[level, column], A.copy()
        for z, c in np.ndindex(5, lon.size):
            X5[k, z, c], reached = weights(HA, y[k], at, lon[c], lat[c], depths[z], vertical_radius)
            A[z, c] = theory.inflated(A[z, c] @ X5[k, z, c], 1.1 if reached else 1)
        analyses.append(A)
    smoothed = []
    for k, A in enumerate(analyses):
        for later in X5[k : 2 if lag == "all" else k + lag]:
            A = np.einsum("zcn,zcnm->zcm", A, later)
        smoothed.append(A)

    def stacked(data):
        parts = (data[name].transpose(..., *kind.dimensions, "member").values for name in ("v", "ssh", "w"))
        return np.concatenate([part.reshape(-1, lon.size, N) for part in parts])

    np.testing.assert_allclose(stacked(run.smoothed_initial), smoothed[0], rtol=0, atol=1e-10)
    for stage, states in (("analysis", analyses), ("reanalysis", smoothed)):
        for k in range(2):
            found = stacked(getattr(run, stage).isel(time=k))
            np.testing.assert_allclose(found, states[k + 1], rtol=0, atol=1e-10)
        seen = np.array(states[1:])[:, level, column][:, [3, 0, 1, 2]]
        np.testing.assert_allclose(run.observations[stage], seen.mean(axis=-1).ravel(), atol=1e-10)
        np.testing.assert_allclose(
            run.observations[f"{stage}_spread"], seen.std(axis=-1, ddof=1).ravel(), atol=1e-10
        )


def one_analysis(folder, members, at, y, localisation, **more):
    table = write_table(folder / "a.csv", value=y, **at)
    config = {
        "state": [name for name in members[0] if name in STATE],
        "ensemble": save(folder, members),
        "observations": {"a": {"files": table, "variable": "v", "error": 0.5}},
        "analysis": {"localisation": localisation, "inflation": "none", "outliers": "none"},
    }
    return analyse(write_config(folder, **config | more))


def by_column(A, lon, lat, HA, y, at):
    X5 = [weights(HA, y, at, *each, 0, None)[0] for each in zip(lon.ravel(), lat.ravel(), strict=True)]
    return np.einsum("nc,cnm->mc", A.reshape(N, -1), X5).reshape(A.shape)


@pytest.mark.parametrize(("spacing", "tolerance"), [("grid", 1e-12), ("auto", 0.1), ("75 km", 0.03)])
def test_one_set_of_places_serves_staggered_curvilinear_grids(tmp_path, spacing, tolerance):
    """NEMO's way, with the same dimensions. Errors fall with the spacing: `auto` is 150 km."""
    j, i = np.mgrid[:52, :52] / 7
    points = {"v": bent(j, i), "u": bent(j, i + 0.5 / 7)}
    A = np.random.default_rng(0).normal(size=(N, 2, 1, 1)) + 0 * j
    others = {}
    for name, (lon, lat) in points.items():
        others |= {f"glam{name}": (("y", "x"), wrapped(lon)), f"gphi{name}": (("y", "x"), lat)}
    members = [xr.Dataset({"v": (("y", "x"), v), "u": (("y", "x"), u), **others}) for v, u in A]
    at, y = [each[[20, 40], [30, 10]] for each in points["v"]], np.array([1.0, 0.5])
    run = one_analysis(
        tmp_path, members, {"lon": at[0], "lat": at[1]}, y, {"radius": "900 km", "spacing": spacing}
    )
    for k, (name, (lon, lat)) in enumerate(points.items()):
        expected = by_column(A[:, k, ::5, ::3], lon[::5, ::3], lat[::5, ::3], A[:, 0, 0, :2].T, y, at)
        error = np.abs(run.analysis[name][0, :, ::5, ::3] - expected).max()
        assert error <= tolerance * np.abs(expected - A[:, k, ::5, ::3]).max()
        np.testing.assert_array_equal(run.analysis[f"gphi{name}"], lat)
    places = len(read_places(run.path / "places.npz").nodes)
    assert places == 2 * j.size if spacing == "grid" else places < j.size / 4


@pytest.mark.parametrize(
    "localisation", [None, {"radius": "900 km"}, {"radius": "900 km", "spacing": "400 km"}]
)
def test_cells_with_no_position_keep_every_bit(tmp_path, localisation):
    kind, A = curvilinear(), np.random.default_rng(0).normal(size=(N, 8, 10))
    members = [kind.dataset(values).copy(deep=True) for values in A]
    for member in members:
        member["nav_lon"][3, 3:5] = np.nan
    inflation = {"factor": 1.5, "everywhere": True}
    run = one_analysis(
        tmp_path,
        members,
        {"lon": [kind.lon[4, 4]], "lat": kind.lat[4, 4]},
        1.0,
        None,
        state={"v": {"bounds": [0, None]}},
        analysis={"localisation": localisation, "inflation": inflation},
    )
    assert np.argwhere((run.analysis["v"][0].values == A).all(axis=0)).tolist() == [[3, 3], [3, 4]]


REGIONS = {
    "across Greenwich": (np.arange(-20.0, 21, 5), [50.0, 55, 60]),
    "across the date line": (np.arange(160.0, 201, 5), [60.0, 55, 50]),
    "most of the way round": (np.arange(-140.0, 141, 20), [75.0, 80, 85]),
    "with the pole": (np.arange(0.0, 360, 30), [90.0, 85, 80]),
}


@pytest.mark.slow
@pytest.mark.parametrize("region", REGIONS)
@pytest.mark.parametrize("west", [0, -180])
@pytest.mark.parametrize("sort", [False, True])
def test_a_region_gives_one_analysis_however_its_longitudes_are_written(tmp_path, region, west, sort):
    lon, lat = map(np.array, REGIONS[region])
    A = np.random.default_rng(0).normal(size=(N, 3, len(lon)))
    written = (lon - west) % 360 + west
    members = [xr.Dataset({"v": (("lat", "lon"), values)}, {"lon": written, "lat": lat}) for values in A]
    # Between every two columns, and last between the eastern end and the western.
    at = (lon + np.append(lon[1:], lon[0] + 360)) / 2, np.full(len(lon), lat[1])
    y, used = np.linspace(-1, 1, len(lon)), len(lon) - (region != "with the pole")
    members = [each.sortby("lon") if sort else each for each in members]
    run = one_analysis(tmp_path, members, {"lon": wrapped(at[0]), "lat": at[1]}, y, {"radius": "900 km"})
    assert list(run.observations["status"]) == ["assimilated"] * used + ["outside_grid"] * (len(lon) - used)
    HA = ((A + np.roll(A, -1, axis=-1)) / 2)[:, 1, :used].T
    expected = by_column(A, *np.meshgrid(lon, lat), HA, y[:used], [each[:used] for each in at])
    np.testing.assert_allclose(run.analysis["v"][0].sel(lon=written), expected, rtol=0, atol=1e-12)


def profiles(**coordinates):
    A = np.random.default_rng(0).normal(size=(N, 4))
    return A, [xr.Dataset({"v": ("z", values), "ssh": values[0] ** 2}, coordinates) for values in A]


def test_a_single_column_is_localised_in_the_vertical_alone(tmp_path):
    z = np.array([-300.0, -100, -30, -10])
    A, members = profiles(z=("z", z, {"units": "m"}))
    run = one_analysis(tmp_path, members, {"depth": [20]}, 1.0, {"vertical_radius": "0.1 km"})
    HA, y = A[None, :, 2:].mean(axis=-1), np.array([1.0])
    expected = [
        A[:, k] @ theory.sqrt_weights(HA, y, 0.5, theory.gaspari_cohn(abs(z[k] + 20), 100)) for k in range(4)
    ]
    np.testing.assert_allclose(run.analysis["v"][0].T, expected, atol=1e-13)
    assert (run.analysis["v"][0, :, 0] == A[:, 0]).all()
    np.testing.assert_allclose(
        run.analysis["ssh"][0], A[:, 0] ** 2 @ theory.sqrt_weights(HA, y, 0.5), atol=1e-13
    )


def test_a_depth_is_never_taken_for_the_number_of_a_level(tmp_path):
    _, members = profiles()
    with pytest.raises(EnkfError, match="along 'z' have no known depths"):
        one_analysis(tmp_path, members, {"depth": [2]}, 1.0, None)
    with pytest.raises(EnkfError, match=r"no fixed depth. Give a plain number.*0 to 3"):
        one_analysis(tmp_path, members, {"z": [2]}, 1.0, {"vertical_radius": "10 m"})
    with pytest.raises(EnkfError, match="vertical_radius would have no effect"):
        one_analysis(
            tmp_path, [each.rename(z="x") for each in members], {"x": [2]}, 1.0, {"vertical_radius": 1}
        )


def test_a_member_on_another_mesh_is_refused(tmp_path):
    kind = curvilinear()
    for member in range(3):
        data = kind.dataset(kind.lat + member)
        data.assign(nav_lat=data["nav_lat"] + 0.1 * (member == 2)).to_netcdf(tmp_path / f"mem{member}.nc")
    source = {
        "files": write_table(tmp_path / "a.csv", lon=[180], lat=33, value=1),
        "variable": "v",
        "error": 1,
    }
    config = write_config(tmp_path, state=["v"], ensemble={"members": "mem*.nc"}, observations={"a": source})
    with pytest.raises(EnkfError, match=r"mem2.nc is on another grid.*'nav_lat'"):
        analyse(config)


@pytest.mark.parametrize("name", ["rotated", "faces"])
@pytest.mark.slow
def test_a_twin_experiment_samples_its_truth_and_publishes_its_coordinates(tmp_path, name):
    kind = KINDS[name]()
    kind.dataset(np.zeros((3, *kind.lon.shape)), ["depth"]).assign_coords(depth=DEPTH).to_netcdf(
        tmp_path / "start.nc"
    )
    config = write_config(
        tmp_path,
        IDENTITY,
        cycles={"start": 0, "end": 1, "every": 1},
        state=["v"],
        ensemble={"size": 4, "first_guess": "start.nc", "perturb": {"v": {"std": 1, "length": "500 km"}}},
        twin=True,
        observations={"a": {"variable": "v", "error": 1e-7, "synthetic": {"count": 30}}},
        analysis={"localisation": {"radius": "900 km", "spacing": "450 km"}, "outliers": "none"},
        jobs={"members": "all"},
    )
    run = run_in_process(config, report=True)
    table = run.observations
    assert list(table["status"]) == ["assimilated"] * 30
    column = theory.chord(
        kind.lon.reshape(-1, 1), kind.lat.reshape(-1, 1), table["lon"].values, table["lat"].values
    )
    truth = run.truth["v"].values.reshape(3, -1)[
        np.searchsorted(DEPTH, table["depth"]), column.argmin(axis=0)
    ]
    np.testing.assert_allclose(table["value"], truth, atol=1e-6)
    with xr.open_dataset(run.path / "estimates.nc") as estimates:
        for field in (estimates["v_analysis_mean"], run.analysis["v"]):
            found = {each.attrs.get("standard_name"): each for each in field.coords.values()}
            np.testing.assert_allclose([found["longitude"] % 360, found["latitude"]], [kind.lon, kind.lat])


def test_staggered_files_may_use_one_name_and_the_config_may_name_the_coordinates(tmp_path):
    kind, A = curvilinear(), np.random.default_rng(0).normal(size=(N, 8, 10))
    plane = kind.dimensions
    for member, values in enumerate(A):
        data = kind.dataset(values)
        data.assign(
            w=data["v"], east=(plane, kind.lon - 1, {"units": "degrees"}), north=(plane, kind.lat)
        ).to_netcdf(tmp_path / f"mem{member}_T.nc")
        data.rename(v="u").assign(nav_lon=data["nav_lon"] + 1).to_netcdf(tmp_path / f"mem{member}_U.nc")
    at, y = [kind.lon[4, 4:5], kind.lat[4, 4:5]], np.array([1.0])
    source = {
        "files": write_table(tmp_path / "a.csv", lon=at[0], lat=at[1], value=y),
        "variable": "v",
        "error": 0.5,
    }
    config = write_config(
        tmp_path,
        state={"v": {}, "u": {}, "w": {"coordinates": ["east", "north"]}},
        ensemble={"members": "mem*.nc"},
        observations={"a": source},
        analysis={"localisation": {"radius": "900 km"}, "inflation": "none"},
    )
    analysis = analyse(config).analysis.isel(time=0)
    for name, lon, shift in (("u", "nav_lon", 1), ("v", "nav_lon_of_v", 0), ("w", "east", -1)):
        np.testing.assert_allclose(analysis[lon] % 360, kind.lon + shift)
        expected = by_column(A, kind.lon + shift, kind.lat, A[None, :, 4, 4], y, at)
        np.testing.assert_allclose(analysis[name], expected, rtol=0, atol=1e-12)
    with pytest.raises(EnkfError, match=r"state.w.coordinates.*'nort'. Did you mean 'north'"):
        analyse(config, "state.w.coordinates=[east, nort]")


@pytest.mark.slow
@pytest.mark.parametrize("inflation", ["auto", "random_ensemble", {"relaxation": 0.5}])
def test_each_level_is_analysed_as_a_surface_whose_observation_has_a_larger_error(tmp_path, inflation):
    """The taper divides the error variance. That holds with spacing, and for the map of inflation too."""
    kind, A = curvilinear(), np.random.default_rng(0).normal(size=(N, 3, 8, 10))
    at = {"lon": [kind.lon[4, 4]], "lat": [kind.lat[4, 4]]}
    local = {"radius": "900 km", "spacing": "450 km"}

    def analysed(members, at, local):
        settings = {"localisation": local, "inflation": inflation, "outliers": "none"}
        return one_analysis(tmp_path, members, at, 0.3, None, analysis=settings).analysis.isel(time=0).load()

    members = [kind.dataset(values, ["depth"]).assign_coords(depth=DEPTH) for values in A]
    found = analysed(members, at | {"depth": 0}, local | {"vertical_radius": 80})["v"].values
    assert (found[:, 2] == A[:, 2]).all() and (found[:, 1] != A[:, 1]).any()
    members = [kind.dataset(values[0]).assign(u=(kind.dimensions, values[1])) for values in A]
    np.testing.assert_allclose(found[:, 0], analysed(members, at, local)["v"], rtol=0, atol=1e-12)
    weaker = analysed(members, at | {"error": 0.5 / np.sqrt(theory.gaspari_cohn(30, 80))}, local)
    # The feedback of `auto` also counts the observation by its taper, which moves its factor by under 0.1%.
    np.testing.assert_allclose(found[:, 1], weaker["u"], rtol=0, atol=3e-3 if inflation == "auto" else 1e-12)


def test_with_spacing_and_levels_the_running_product_equals_the_longest_lag_in_small_blocks(
    tmp_path, monkeypatch
):
    from enkf_tasks.store.weights import Weights

    shrink(monkeypatch.setattr, 1000)
    sizes, at = [], Weights.at
    monkeypatch.setattr(
        Weights, "at", lambda self, places: sizes.append(len(places.index)) or at(self, places)
    )
    curvilinear().dataset(np.zeros((3, 8, 10)), ["depth"]).assign_coords(depth=DEPTH).to_netcdf(
        tmp_path / "start.nc"
    )
    config = write_config(
        tmp_path,
        IDENTITY,
        cycles={"start": 0, "end": 2, "every": 1},
        state=["v"],
        ensemble={"size": N, "first_guess": "start.nc", "perturb": {"v": {"std": 1, "length": "500 km"}}},
        twin=True,
        observations={"a": {"variable": "v", "error": 0.5, "synthetic": {"count": 10}}},
        analysis={"localisation": {"radius": "900 km", "spacing": "450 km", "vertical_radius": 80}},
        smoother={"lag": "all"},
        jobs={"members": "all"},
    )
    running, lagged = run_in_process(config), run_in_process(config, "output=b", "smoother.lag=2")
    assert np.abs(lagged.smoothed_initial["v"] - lagged.initial["v"]).max() > 0.1
    np.testing.assert_allclose(
        running.smoothed_initial["v"], lagged.smoothed_initial["v"], rtol=0, atol=1e-12
    )
    assert max(sizes) * N**2 <= 1000
