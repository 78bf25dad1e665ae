"""Where a table may state the units of its values and coordinates, and what is said when they do not fit."""

from dataclasses import replace

import pytest
from support.observed import DEPTH, LON, read, state

from enkf_tasks import EnkfError


def one_value(folder, header, wanted, above="", **options):
    content = f'{above}time,"{header}"\n2020-01-02,10\n'
    return read(folder / "a.csv", content, variable=state(units=wanted), columns={"value": header}, **options)


@pytest.mark.parametrize(
    ("header", "wanted", "expected"),
    [
        ("Snow Water Equivalent (in) Start of Day Values", "mm", 254),
        ("Air Temperature (2 m) [degC] mean", "K", 283.15),
        ("Wind (10 m) mean", "m/s", 10),
        ("Temp (min) at 1.5 m", "degC", 10),
        ("水位\uff08cm\uff09", "m", 0.1),
        ("level_cm", "m", 0.1),
        ("Q in l/s", "m3 s-1", 0.01),
        ("Temp, °F (logger 12)", "degC", -110 / 9),
        ("T/°C", "K", 283.15),
        ("moisture at 5 cm", "m", 10),
        ("ice [%]", "fraction", 0.1),
        ("head (cm NAP)", "m NAP", 0.1),
        ("sst_anomaly (degC)", "K", 10),
        ("Temperature difference (degF)", "degC", 50 / 9),
    ],
)
def test_units_in_a_header_are_converted(tmp_path, header, wanted, expected):
    records = one_value(tmp_path, header, wanted)
    assert records.value == pytest.approx([expected], rel=1e-12) and not records.notes


def test_a_state_that_is_an_anomaly_takes_no_offset(tmp_path):
    anomaly = replace(state(), attributes={"units": "K", "standard_name": "air_temperature_anomaly"})
    assert read(tmp_path / "a.csv", "time,value (°C)\n2020-01-02,2", variable=anomaly).value == pytest.approx(
        [2]
    )


@pytest.mark.parametrize(
    ("header", "above", "wanted", "expected", "said"),
    [
        (
            "TG",
            "# TN = Minimum (in K)\n# TG = Mean (in 0.1 degrees Celsius);\n",
            "degC",
            1,
            "in '0.1 degrees",
        ),
        ("Q", "# Unit of measure:   ft³/s\n", "m3/s", 10 * 0.3048**3, "says 'Unit of measure: ft³/s'"),
        ("RD", "RD = regen in tiende millimeters/\n     rain in 0.1 mm\n", "mm", 1, "in '0.1 mm'"),
        ("Q", "# Unit: m³/s\n", "mm/day", 10, "state's 'mm/day', but the file says"),
        ("snow_in", "", "mm", 10, "its name suggests other units"),
        ("Q_cfs", "", "mm/day", 10, "its name suggests other units"),
        ("Stand (cm t.o.v. NAP)", "", "m", 0.1, "same zero and direction"),
    ],
)
def test_units_that_are_not_sure_are_named_until_the_config_gives_them(
    tmp_path, header, above, wanted, expected, said
):
    records = one_value(tmp_path, header, wanted, above)
    (note,) = records.notes
    assert records.value == pytest.approx([expected]) and said in note and "observations.a.units" in note
    settled = one_value(tmp_path, header, wanted, above, units=wanted)
    assert settled.value.tolist() == [10] and not settled.notes


@pytest.mark.parametrize(
    ("units", "wanted", "keys"),
    [("%", "cover", [False, True]), ("eighths", "%", [True, False]), ("m", "%", [True, True])],
)
def test_a_refusal_names_the_side_whose_units_are_not_known(tmp_path, units, wanted, keys):
    with pytest.raises(EnkfError) as refusal:
        one_value(tmp_path, f"cloud ({units})", wanted)
    assert [key in str(refusal.value) for key in ("observations.a.units", "state.sst.units")] == keys


def test_columns_of_units_serve_the_value_and_the_coordinates(tmp_path):
    content = "time,depth,depth_unit,value,MeasureUnitCode\n2020-01-02,50,cm,7,deg C\n"
    records = read(tmp_path / "a.csv", content, variable=state(DEPTH, units="K"))
    assert [records.value[0], records.coordinates["depth"][0]] == pytest.approx([280.15, 0.5])
    with pytest.raises(EnkfError, match=r"several units \(deg C, K\).*select"):
        read(tmp_path / "a.csv", content + "2020-01-03,50,cm,280,K\n", variable=state(DEPTH, units="K"))


@pytest.mark.parametrize(
    ("header", "written", "options", "depth", "noted"),
    [
        ("z (m)", -2, {"columns": {"depth": "z"}}, 2, False),
        ("z (m)", 2, {"columns": {"depth": "z"}}, 2, False),
        ("depth", -2, {}, -2, True),
        ("depth", -2, {"coordinates": {"depth": {"positive": "down"}}}, -2, False),
        ("depth (m)", -200, {"coordinates": {"depth": {"positive": "up", "units": "cm"}}}, 2, False),
        ("depth (cm below surface)", 200, {}, 2, False),
        ("depth (Faden)", 2, {}, 2, True),
    ],
)
def test_a_depth_gets_the_units_and_direction_of_the_grid(tmp_path, header, written, options, depth, noted):
    content = f"time,{header},value\n2020-01-02,{written},1"
    records = read(tmp_path / "a.csv", content, variable=state(DEPTH), **options)
    assert records.coordinates["depth"] == pytest.approx([depth])
    assert ["observations.a.coordinates" in note for note in records.notes] == ([True] if noted else [])


def test_the_config_gives_a_longitude_its_units_but_no_direction(tmp_path):
    def lon(**given):
        content, options = "time,lon,value\n2020-01-02,1,1", {"coordinates": {"lon": given}}
        return read(tmp_path / "a.csv", content, variable=state(LON), **options).coordinates["lon"]

    assert lon(units="radians") == pytest.approx([57.29577951]) and lon(units="degrees_west") == [-1]
    with pytest.raises(EnkfError, match=r"coordinates.lon.positive would have no effect"):
        lon(positive="up")
    with pytest.raises(EnkfError, match=r"coordinates.lon.units: 'bearing' is not a known unit"):
        lon(units="bearing")
