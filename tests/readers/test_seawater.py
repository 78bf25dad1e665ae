"""Kinds of temperature and salinity. The expected values are those of TEOS-10's own example profile."""

import numpy as np
import pytest
from support.helpers import analyse, write_config, write_members
from support.netcdf_observations import described, netcdf
from support.observed import DAYS, DEPTH, LAT, LON, read

# At 188 degrees east and 4 degrees north, at 10 and 1,000 dbar.
PROFILE = {
    "temperature": [28.7856, 4.4036],
    "potential_temperature": [28.7832, 4.3245],
    "conservative_temperature": [28.8099, 4.3236],
    "practical_salinity": [34.5487, 34.5600],
    "absolute_salinity": [34.7118, 34.7324],
    "reference_salinity": [34.7116, 34.7230],
    "preformed_salinity": [34.7115, 34.7197],
}
PLACE = {
    "time": ((), 1, DAYS),
    "lon": ((), 188),
    "lat": ((), 4),
    "p": ("n", [10, 1000], {"units": "dbar", "axis": "Z"}),
}
SALINITY = {"s": ("n", PROFILE["practical_salinity"], {"standard_name": "sea_water_salinity"})}


def observed(kind, values=None, **attributes):
    return {"v": ("n", values or PROFILE[kind], {"standard_name": f"sea_water_{kind}"} | attributes)}


def model(kind=None, **attributes):
    if kind:
        attributes["standard_name"] = f"sea_water_{kind}"
    return described(DEPTH, LAT, LON, **attributes)


@pytest.mark.parametrize(
    ("given", "wanted"), [(a, b) for a in PROFILE for b in PROFILE if a[-8:] == b[-8:] and a != b]
)
def test_each_kind_becomes_each_other(tmp_path, given, wanted):
    records = read(netcdf(tmp_path, PLACE | SALINITY | observed(given)), variable=model(wanted), error=0.01)
    # Both profiles are rounded to four decimals.
    np.testing.assert_allclose(records.value, PROFILE[wanted], rtol=0, atol=1e-4)
    assert not records.notes


def test_kelvin_depths_and_a_long_name_serve_too(tmp_path):
    kelvin = observed("temperature", [t + 273.15 for t in PROFILE["temperature"]], units="K")
    place = PLACE | {"p": ("n", [9.9446, 992.0919], {"units": "m", "positive": "down"})}
    variable = model(units="degC", long_name="Potential Temperature")
    records = read(netcdf(tmp_path, place | SALINITY | kelvin), variable=variable)
    np.testing.assert_allclose(records.value, PROFILE["potential_temperature"], rtol=0, atol=1e-4)


def test_a_flagged_salinity_is_not_used_for_the_conversion(tmp_path):
    salinity = {
        "s": ("n", [3, 34.5487], SALINITY["s"][2]),
        "s_qc": ("n", [4, 1], {"flag_values": [1, 4], "flag_meanings": "good bad"}),
    }
    path = netcdf(tmp_path, PLACE | salinity | observed("temperature"))
    assert read(path, variable=model("conservative_temperature")).value[0] == pytest.approx(28.8099, abs=1e-4)


def test_a_guess_is_named_only_where_it_matters_beside_the_error(tmp_path):
    path = netcdf(tmp_path, PLACE | observed("temperature"))
    for variable, words in (
        (model(), "state.v.standard_name"),
        (model("conservative_temperature"), "salinity of 35"),
    ):
        assert words in read(path, variable=variable, error=0.1).notes[0]
        assert not read(path, variable=variable, error=1).notes
    assert read(path, variable=model()).value.tolist() == PROFILE["temperature"]


def test_potential_temperature_at_the_surface_is_the_measured_one(tmp_path):
    surface = described(LAT, LON, standard_name="sea_water_potential_temperature")
    place = {name: each for name, each in PLACE.items() if name != "p"}
    records = read(netcdf(tmp_path, place | observed("temperature")), variable=surface, error=0.01)
    assert records.value.tolist() == PROFILE["temperature"] and not records.notes


def test_a_marker_of_missing_values_survives_the_conversion(tmp_path):
    path = netcdf(tmp_path, PLACE | observed("temperature", [-999, 9.99]))
    assert read(path, variable=model("potential_temperature"), missing=[-999, 9.99]).missing.all()


def test_quantities_that_cannot_be_converted_are_named(tmp_path):
    path = netcdf(tmp_path, PLACE | {"v": ("n", [1, 2], {"standard_name": "sea_surface_skin_temperature"})})
    records = read(path, variable=model("temperature"))
    (note,) = records.notes
    assert "sea_surface_skin_temperature" in note and "sea_water_temperature" in note
    assert records.value.tolist() == [1, 2]


@pytest.mark.slow
def test_the_config_may_say_what_the_state_is(tmp_path):
    members = 4 + np.arange(3.0)[:, None] * np.ones(2)
    levels = {"depth": ("depth", [0, 2000], {"units": "m", "positive": "down"})}
    config = write_config(
        tmp_path,
        state={"v": {"standard_name": "sea_water_conservative_temperature"}},
        ensemble=write_members(tmp_path, {"v": (["depth"], members)}, levels),
        observations={"ctd": {"files": "a.nc", "variable": "v", "error": 30}},
    )
    netcdf(tmp_path, PLACE | SALINITY | observed("temperature"))
    values = analyse(config).observations["value"]
    np.testing.assert_allclose(values, PROFILE["conservative_temperature"], rtol=0, atol=1e-4)
