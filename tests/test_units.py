"""Units as people write them."""

import numpy as np
import pytest

from enkf_tasks.units import convert, convertible, split_datum, units_among_words


@pytest.mark.parametrize(
    ("value", "units", "to", "expected"),
    [
        (56, "0.1 degC", "degC", 5.6),
        (56, "0.1 °C", "K", 278.75),
        (56, "tenths of degrees C", "degC", 5.6),
        (500, "0.1 degF", "degC", 10),
        (5.6, "degC", "0.01 degC", 560),
        (56, "1/10 mm", "mm", 5.6),
        (10132, "0.1 mb", "Pa", 101320),
        (60, "%", "fraction", 0.6),
        (25, "Vol.-%", "m3 m-3", 0.25),
        (107, "cm t.o.v. NAP", "m", 1.07),
        (10, "ft NAVD88", "m AOD", 3.048),
        (2, "m a.s.l.", "cm", 200),
        (2, "mAOD", "cm", 200),
        (2, "m ü. NHN", "cm", 200),
        (30, "cm @ 150", "m", 1.8),
        (30, "-1 cm @ -150", "m", 1.2),
        (107, "CM", "m", 1.07),
        (2000, "L/S", "M3/S", 2),
        (9, "delta_degF", "K", 5),
    ],
)
def test_a_value_is_converted(value, units, to, expected):
    assert convert(np.array([float(value)]), units, to) == pytest.approx([expected], rel=1e-12)


@pytest.mark.parametrize(
    "units", ["mm Hg", "mm HG", "cm H2O", "mm per day", "m s-1", "mm DAY-1", "MAX", "mN"]
)
def test_what_follows_a_length_is_not_always_a_datum(units):
    assert split_datum(units) == (units, "") and not convertible(units, "m")


@pytest.mark.parametrize(
    ("text", "found"),
    [
        ("level_cm", ["cm"]),
        ("Discharge, cubic feet per second (Mean)", ["cubic feet per second"]),
        ("mean temperature at 1.5 m (in 0.1 degrees Celsius)", ["0.1 degrees Celsius"]),
        ("rain in mm per day.", ["mm per day"]),
        ("level at the dam, and/or 10 cm in", []),
    ],
)
def test_units_are_found_among_words(text, found):
    assert units_among_words(text) == found
