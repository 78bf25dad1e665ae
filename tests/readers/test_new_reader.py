"""What a new reader gets with no code of its own. The reader is that of CONTRIBUTING.md."""

import gzip
import struct

import numpy as np
import pytest
from support.observed import at, read, reasons, state
from support.recipes import recipe_module

from enkf_tasks.errors import EnkfError
from enkf_tasks.readers import formats

READER = recipe_module("Add a reader of observations").READER
LEVEL = state(name="level", units="m")
NEW_YEAR_2020 = 1_577_836_800


@pytest.fixture(autouse=True)
def the_one_line():
    formats.READERS.insert(0, READER)
    yield
    formats.READERS.remove(READER)


def gauge_log(*records):
    """The bytes of a log with these hours since 2020 began, levels and qualities."""
    packed = (struct.pack("<qdB", NEW_YEAR_2020 + 3600 * hour, *rest) for hour, *rest in records)
    return b"GAUGE1" + b"".join(packed)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_usual_keys_apply_and_other_formats_are_still_read(tmp_path, pack):
    (tmp_path / "a").write_bytes(pack(gauge_log((7, 150.0, 0), (8, -999.0, 0))))
    (tmp_path / "b").write_text("time,level [cm]\n2020-01-02T01:00,250\n")
    records = read([tmp_path / "a", tmp_path / "b"], variable=LEVEL, time_zone="UTC+1", missing=-999)
    assert records.time.tolist() == [at(2020, 1, 1, 6), at(2020, 1, 1, 7), at(2020, 1, 2)]
    np.testing.assert_allclose(records.value, [1.5, np.nan, 2.5], rtol=1e-12)
    assert reasons(records) == ["", "missing", ""]


@pytest.mark.parametrize("option", [{"decimal": ","}, {"header": ["time", "level"]}])
def test_an_option_that_the_format_does_not_take_is_refused(tmp_path, option):
    with pytest.raises(EnkfError, match=f"{next(iter(option))} would have no effect"):
        read(tmp_path / "a", gauge_log((1, 150.0, 0)), variable=LEVEL, **option)


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    with pytest.raises(EnkfError, match="ends in the middle of a record"):
        read(tmp_path / "a", gauge_log((1, 150.0, 0))[:-1], variable=LEVEL)
