"""`enkf analyse`, on member files as people have them."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import theory
from support.helpers import analyse, enkf, snapshot, write_config, write_members, write_table

from enkf_tasks import EnkfError

N = 11
LAT, LON = np.arange(-20.0, 21, 10), np.arange(0.0, 360, 45)
MEMBERS = 10 + np.random.default_rng(0).normal(size=(N, 5, 8))
MEMBERS[:, 0, 3] = np.nan
ROWS, COLUMNS, VALUES = np.array([1, 2, 4]), np.array([0, 7, 4]), np.array([11, 9.5, 10.2])


def expected(members=MEMBERS):
    result = np.empty_like(members)
    for j, i in np.ndindex(5, 8):
        taper = theory.gaspari_cohn(theory.chord(LON[i], LAT[j], LON[COLUMNS], LAT[ROWS]), 7000)
        result[:, j, i] = members[:, j, i] @ theory.sqrt_weights(
            members[:, ROWS, COLUMNS].T, VALUES, 0.5, taper
        )
    return result


def configure(folder, members="ens/*.nc", **more):
    table = write_table(folder / "obs.csv", lon=LON[COLUMNS], lat=LAT[ROWS], value=VALUES)
    config = {
        "state": ["t"],
        "ensemble": {"members": members},
        "observations": {"a": {"files": table, "variable": "t", "error": 0.5}},
        "analysis": {"localisation": {"radius": "7000 km"}, "inflation": "none"},
    }
    return write_config(folder, **config | more)


def save(folder, change=lambda data, member: data, members=MEMBERS, **netcdf):
    (folder / "ens").mkdir()
    for member, values in enumerate(members):
        data = xr.Dataset(
            {"t": (("lat", "lon"), values), "step": ((), member)}, {"lat": LAT, "lon": LON}, {"title": "mine"}
        )
        change(data, member).to_netcdf(folder / "ens" / f"mem{member + 1}.nc", **netcdf)


def analysed(folder):
    members = []
    for member in range(N):
        with xr.open_dataset(folder / "results/analysis" / f"mem{member + 1}.nc") as data:
            assert data["step"] == member and data.attrs["title"] == "mine"
            members.append(
                data["t"]
                .squeeze()
                .assign_coords(lon=data["lon"] % 360)
                .sortby(["lat", "lon"])
                .transpose("lat", "lon")
                .values
            )
    return np.array(members)


def encoded(**encoding):
    def change(data, member):
        data["t"].encoding = {
            key: value(member) if callable(value) else value for key, value in encoding.items()
        }
        return data

    return change


FORMS = {
    "netcdf3": ({"format": "NETCDF3_CLASSIC"}, 1e-12),
    "compressed": ({"change": encoded(zlib=True)}, 1e-12),
    "float32": ({"change": encoded(dtype="f4")}, 2e-6),
    "record": (
        {
            "change": lambda data, _: data.expand_dims("time"),
            "unlimited_dims": "time",
            "format": "NETCDF3_64BIT",
        },
        1e-12,
    ),
    "mixed order": (
        {"change": lambda data, member: data.transpose(*("lon", "lat")[:: 1 - 2 * (member % 2)])},
        1e-12,
    ),
    "descending": ({"change": lambda data, _: data.sortby("lat", ascending=False)}, 1e-12),
    "from -180": (
        {"change": lambda data, _: data.assign_coords(lon=(LON + 180) % 360 - 180).sortby("lon")},
        1e-12,
    ),
    "fill values": ({"change": encoded(_FillValue=lambda member: -999.0 - member)}, 1e-12),
    "missing_value": ({"change": encoded(_FillValue=None, missing_value=1e20)}, 1e-12),
    "bare nan": ({"change": encoded(_FillValue=None)}, 1e-12),
    "stale range": (
        {"change": lambda data, _: data.assign(t=data["t"].assign_attrs(valid_range=[0, 10.0]))},
        1e-12,
    ),
    "packed": (
        {
            "change": encoded(
                dtype="i2", _FillValue=-32767, scale_factor=2e-4, add_offset=lambda m: 10 + m / 10
            )
        },
        5e-4,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_file_gives_the_same_analysis_and_keeps_its_form(tmp_path, form):
    options, tolerance = FORMS[form]
    save(tmp_path, **options)
    before = snapshot(tmp_path / "ens")
    analyse(configure(tmp_path))
    np.testing.assert_allclose(analysed(tmp_path), expected(), rtol=0, atol=tolerance)
    assert snapshot(tmp_path / "ens") == before
    with (
        netCDF4.Dataset(tmp_path / "ens/mem2.nc") as old,
        netCDF4.Dataset(tmp_path / "results/analysis/mem2.nc") as new,
    ):
        assert (old.data_model, str(old["t"]).split("\n")[1:]) == (
            new.data_model,
            str(new["t"]).split("\n")[1:],
        )


@pytest.mark.parametrize("dimension", ["member", "ens", "realization", "number"])
def test_members_may_lie_along_a_dimension_of_several_files(tmp_path, dimension):
    data = xr.Dataset({"t": ((dimension, "lat", "lon"), MEMBERS)}, {"lat": LAT, "lon": LON}).transpose(
        "lat", dimension, "lon"
    )
    for name, part in (("a", slice(4)), ("b", slice(4, None))):
        (tmp_path / name).mkdir()
        data.isel({dimension: part}).to_netcdf(tmp_path / name / "all.nc")
    run = analyse(configure(tmp_path, "?/all.nc"))
    assert (tmp_path / "results/analysis/b/all.nc").exists()
    np.testing.assert_allclose(run.analysis["t"][0], expected(), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_the_command_reports_what_it_left_alone_and_what_it_clipped(tmp_path):
    members = MEMBERS.copy()
    members[3, 2, 0] = np.nan
    save(tmp_path, members=members)
    printed = enkf("analyse", configure(tmp_path, state={"t": {"bounds": [9, None]}}))
    unclipped = expected(members)
    result = np.maximum(unclipped, 9)
    result[:, 2, 0] = members[:, 2, 0]
    np.testing.assert_allclose(analysed(tmp_path), result, rtol=0, atol=1e-12)
    assert "1 cells are missing in only some members" in printed
    assert f"t: {(unclipped < 9).sum()} analysed values were brought inside" in printed
    table = pd.read_csv(tmp_path / "results/observations.csv")
    np.testing.assert_allclose(table["analysis"], result[:, ROWS, COLUMNS].mean(axis=0))


@pytest.mark.slow
def test_scales_from_tiny_to_huge_lose_no_accuracy(tmp_path):
    variables = {
        "t": MEMBERS,
        "tiny": 1e-9 * MEMBERS,
        "huge": 1e10 + MEMBERS,
        "flat": np.full_like(MEMBERS, 1 / 3),
    }
    write_members(
        tmp_path,
        {name: (("lat", "lon"), values) for name, values in variables.items()},
        {"lat": LAT, "lon": LON},
    )
    analysis = analyse(configure(tmp_path, state=list(variables))).analysis.isel(time=0)
    np.testing.assert_allclose(analysis["tiny"], 1e-9 * expected(), rtol=1e-13)
    np.testing.assert_allclose(analysis["huge"] - 1e10, expected(), rtol=0, atol=4 * np.spacing(1e10))
    assert (analysis["flat"] == 1 / 3).all()


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF4"])
def test_a_truncated_file_is_refused(tmp_path, format):
    save(tmp_path, format=format)
    path = tmp_path / "ens/mem4.nc"
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(EnkfError, match=r"mem4.nc (is truncated|cannot be read)"):
        analyse(configure(tmp_path))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data.assign_coords(lon=LON + 1), "mem3.nc is on another grid.*coordinate 'lon'"),
        (lambda data: data.isel(lat=slice(4)), "mem3.nc is on another grid.*of size"),
        (
            lambda data: encoded(_FillValue=None)(data.where(data["lat"] < 20), 0),
            "mem3.nc: 't' is NaN or infinite",
        ),
    ],
)
def test_a_member_that_does_not_belong_is_refused(tmp_path, spoil, message):
    save(tmp_path, lambda data, member: spoil(data) if member == 2 else data)
    with pytest.raises(EnkfError, match=message):
        analyse(configure(tmp_path))


def test_inputs_are_never_overwritten(tmp_path):
    save(tmp_path)
    analyse(configure(tmp_path))
    before = snapshot(tmp_path / "results/analysis")
    with pytest.raises(EnkfError, match="would overwrite them"):
        analyse(configure(tmp_path, "results/analysis/*.nc"))
    assert snapshot(tmp_path / "results/analysis") == before


@pytest.mark.slow
def test_a_second_analysis_leaves_no_member_of_the_first(tmp_path):
    save(tmp_path)
    analyse(configure(tmp_path))
    analyse(configure(tmp_path, "ens/mem[123].nc"))
    assert sorted(path.name for path in (tmp_path / "results/analysis").iterdir()) == [
        "mem1.nc",
        "mem2.nc",
        "mem3.nc",
    ]
