"""Real files as they were downloaded, against what pandas, xarray or the eye reads in them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.observed import DAY, DEPTH, LAT, LON, UNDATED, at, read, reasons, state

from enkf_tasks import EnkfError
from enkf_tasks.grids.grid import Axis
from enkf_tasks.observations.window import Status

CUBIC_FOOT = 0.3048**3
FLOW = state(units="m3 s-1")
same = np.testing.assert_allclose


def seconds(dates):
    return (np.asarray(dates, "datetime64[ms]") - np.datetime64("2020-01-01")).astype(float) / 1000


def daily(first, last):
    return seconds(pd.date_range(first, last))


def test_fulda(reference_data):
    path = reference_data / "catchments/fulda_climate.csv"
    expected = pd.read_csv(path, skiprows=[1])
    flow = read(path, variable=state(units="l/s"), columns={"value": "Q"}, time_shift="1 day")
    same(flow.value, 1000 * expected["Q"])
    same(flow.time, daily("1979-01-02", "1989-01-01"), rtol=0)
    same(read(path, variable=state(units="K", name="tmean")).value, expected["tmean"] + 273.15)


def test_hymod(reference_data):
    path = reference_data / "catchments/hymod_input.csv"
    records = read(path, variable=FLOW, columns={"value": "Discharge"})
    same(records.value, pd.read_csv(path, sep=";").iloc[:, 3] / 1000)
    same(records.time, daily("2012-01-01", "2016-12-31"), rtol=0)
    assert records.missing.sum() == 366


def test_camels_forcing(reference_data):
    path = reference_data / "catchments/01022500_lump_cida_forcing_leap.txt"
    records = read(path, variable=state(units="K", name="tmax"))
    same(records.value, np.loadtxt(path, skiprows=4)[:, 8] + 273.15)
    same(records.time, daily("2000-01-01 12:00", "2003-12-31 12:00"), rtol=0)


def test_camels_discharge(reference_data):
    path = reference_data / "catchments/01022500_streamflow_qc.txt"
    header = ["gauge", "year", "month", "day", "value", "qc"]
    records = read(path, variable=FLOW, header=header, units="ft³/s", flags={"qc": "A"})
    same(records.value, np.loadtxt(path, usecols=4) * CUBIC_FOOT)
    same(records.time, daily("2000-01-01", "2002-12-31"), rtol=0)
    assert reasons(records).count("flagged") == path.read_text().count("A:e") > 0


def test_nile(reference_data):
    path, volume = reference_data / "catchments/nile.csv", state(name="volume")
    assert read(path, variable=volume).time.tolist() == [at(year, 1, 1) for year in range(1871, 1971)]
    records = read(path, clock=UNDATED, variable=volume)
    same(np.c_[records.time, records.value], np.loadtxt(path, delimiter=",", skiprows=1))


def test_ndbc(reference_data):
    path = reference_data / "observations/44013.txt"
    expected = np.genfromtxt(path)
    place = {"lon": -70.651, "lat": 42.346}
    records = read(path, variable=state(LAT, LON, units="K"), columns={"value": "WTMP"}, at=place)
    same(records.value, expected[:, 14] + 273.15)
    assert records.time.tolist() == [at(*map(int, row)) for row in expected[:, :5]]
    assert records.missing.sum() == np.isnan(expected[:, 14]).sum() > 0
    assert {name: set(values) for name, values in records.coordinates.items()} == {
        "lon": {-70.651},
        "lat": {42.346},
    }


def test_usgs_rdb(reference_data):
    path, name = reference_data / "observations/RDB1Example.txt", "01_00060_00003"
    records = read(path, variable=FLOW, columns={"value": name}, units="cfs", flags={f"{name}_cd": "A"})
    same(records.value, pd.read_csv(path, sep="\t", comment="#")[name][1:].astype(float) * CUBIC_FOOT)
    same(records.time, daily("2012-09-01", "2012-10-01"), rtol=0)
    assert reasons(records) == [""] * 30 + ["flagged"]


def test_erddap(reference_data):
    path, name = reference_data / "observations/erdCinpKfmBT_2007.csv", "Aplysia_californica_Mean_Density"
    expected = pd.read_csv(path, skiprows=[1])
    records = read(path, variable=state(DEPTH, LAT, LON, units="cm-2"), columns={"value": name})
    same(records.value, expected[name] / 1e4)
    same(np.array(list(records.coordinates.values())).T, expected[["depth", "latitude", "longitude"]])
    assert set(records.time) == {at(2007, 7, 1)}


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
def test_cf_time_series_with_flags(reference_data):
    path, name = reference_data / "observations/org_cormp_cap2.nc", "sea_water_temperature"
    records = read(path, variable=state(DEPTH, LAT, LON, units="K", name=name))
    with xr.open_dataset(path, drop_variables="station") as expected:
        same(records.value, expected[name] + 273.15)
        same(records.time, seconds(expected["time"]), rtol=0)
        bad = expected[f"{name}_qc_agg"].isin([3, 4]) & expected[name].notnull()
    assert bad.any() and [each == "flagged" for each in reasons(records)] == bad.values.tolist()
    assert [set(values) for values in records.coordinates.values()] == [{0}, {32.8032}, {-79.6204}]
    lenient = read(path, variable=state(name=name), flags={f"{name}_qc_agg": {"max": 9}})
    assert "flagged" not in reasons(lenient)


def test_a_gridded_product(reference_data):
    path = reference_data / "ersst/sst.mnmean.nc"
    records = read(path, variable=state(LAT, LON, units="degC"), select={"lat": {"min": 60, "max": 64}})
    with xr.open_dataset(path) as file:
        expected = file["sst"].sel(lat=[64, 62, 60]).to_dataframe().reset_index()
    same(records.value, expected["sst"])
    same(records.time, seconds(expected["time"]), rtol=0)
    same([records.coordinates["lon"], records.coordinates["lat"]], expected[["lon", "lat"]].T)
    assert records.missing.tolist() == expected["sst"].isna().tolist()


def unesco_depth(dbar, lat):
    """Fofonoff and Millard (1983), which differs from TEOS-10 by centimetres."""
    x = np.sin(np.radians(lat)) ** 2
    gravity = 9.780318 * (1 + 5.2788e-3 * x + 2.36e-5 * x**2) + 1.092e-6 * dbar
    return np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0], dbar) / gravity


def test_argo(reference_data):
    path = reference_data / "observations/2902696_prof.nc"
    records = read(path, variable=state(DEPTH, LAT, LON, units="1e-3", name="psal"))
    with xr.open_dataset(path) as file:
        assert (file["DATA_MODE"] == b"D").all()
        names = ["PSAL_ADJUSTED", "PSAL_ADJUSTED_QC", "PRES_ADJUSTED", "JULD", "LATITUDE", "LONGITUDE"]
        expected = file[names].to_dataframe(["N_PROF", "N_LEVELS"])
    same(records.value, expected["PSAL_ADJUSTED"])
    same(records.time, seconds(expected["JULD"]), rtol=0, atol=0.01)
    same(records.coordinates["lon"], expected["LONGITUDE"])
    same(
        records.coordinates["depth"], unesco_depth(expected["PRES_ADJUSTED"], expected["LATITUDE"]), atol=0.2
    )
    good = expected["PSAL_ADJUSTED_QC"].isin([b"1", b"2"]) & expected["PSAL_ADJUSTED"].notna()
    assert [each == "" for each in reasons(records)] == good.tolist()
    assert set(records.error) == {0.5}


def test_a_profile_does_not_pass_for_the_surface(reference_data):
    path, surface = reference_data / "observations/2902696_prof.nc", state(LAT, LON, name="temp")
    with pytest.raises(EnkfError, match=r"along 'N_LEVELS'.*select, as \{depth: \{max: 5\}\}"):
        read(path, variable=surface)
    with xr.open_dataset(path) as file:
        expected = file["TEMP_ADJUSTED"].values[file["PRES_ADJUSTED"].values <= 4]
    same(read(path, variable=surface, select={"PRES": {"max": 4}}).value, expected)


def test_ioda(reference_data):
    path, name = reference_data / "observations/sfc_tv_obs_2018041500.nc4", "virtualTemperature"
    levels = Axis("plev", 2, "vertical", np.array([1000.0, 500]), attributes={"units": "hPa"})
    records = read(path, variable=state(levels, LAT, LON, units="degC"), error=None)
    with xr.open_datatree(path) as file:
        same(records.value, file["ObsValue"][name].astype(float) - 273.15)
        same(records.error, file["ObsError"][name])
        where = file["MetaData"]
        same(records.time, seconds(where["dateTime"]), rtol=0)
        same(
            list(records.coordinates.values()),
            [where["pressure"] / 100, where["latitude"], where["longitude"]],
        )
        assert records.unfit[Status.FLAGGED].tolist() == (file["PreQC"][name] > 3).values.tolist()
    one = read(path, variable=state(name=name), select={"stationIdentification": "15127"})
    assert one.value == pytest.approx([285.35])


def test_dart_on_the_sphere(reference_data):
    path = reference_data / "observations/obs_seq.out.GSI.small"
    levels = Axis("plev", 2, "vertical", np.array([1000.0, 500]), attributes={"units": "hPa"})
    records = read(path, variable=state(levels, LAT, LON), error=None)
    assert len(records.value) == 3 and reasons(records) == [""] * 3
    # Day 153,221 after 1 January 1601, and 21,600 seconds.
    assert records.time[0] == at(1601, 1, 1, 6) + 153221 * DAY
    same([records.value[0], records.error[0] ** 2], [100679.998779297, 11151.9074440002])
    same([values[0] for values in records.coordinates.values()], [1006.8, 20.96, 105.76])


def test_dart_on_a_circle(reference_data):
    path = reference_data / "observations/obs_seq.out.tracer"
    ring = state(Axis("x", 40, "x", period=40))
    with pytest.raises(EnkfError, match=r"several types.*RAW_TRACER_CONCENTRATION, RAW_STATE_VARIABLE"):
        read(path, clock=UNDATED, variable=ring)
    select = {"type": "RAW_STATE_VARIABLE"}
    records = read(path, clock=UNDATED, variable=ring, select=select)
    same([records.value, records.error**2, records.time], [[0.50940099779359427], [9.99], [0]])
    same(records.coordinates["x"], [40 * 0.1116066654212773])
    truth = read(path, clock=UNDATED, variable=ring, select=select, columns={"value": "truth"})
    same(truth.value, [0.71515334314452661])
    with pytest.raises(EnkfError, match=r"grid\.periodic"):
        read(path, clock=UNDATED, variable=state(Axis("x", 40, "x")), select=select)
