"""The recipe for a new format in CONTRIBUTING.md, followed from a file to an analysis."""

import gzip
import struct

import numpy as np
import pytest
from support.helpers import analyse, write_config, write_members
from support.observed import at, read, reasons, state

from enkf_tasks.errors import EnkfError
from enkf_tasks.readers import formats
from enkf_tasks.readers.interface import InputFile, Reader, ReadRequest, Table
from enkf_tasks.readers.text_table import table_from_columns

# The new file, from here to READER.
MAGIC = b"GAUGE1"
RECORD = np.dtype([("time", "<M8[s]"), ("level [cm]", "<f8"), ("quality", "u1")])


def _recognises(file: InputFile) -> bool:
    return file.head.startswith(MAGIC)


def _read(file: InputFile, request: ReadRequest) -> Table:
    data = file.content().removeprefix(MAGIC)
    if len(data) % RECORD.itemsize:
        raise EnkfError(f"{file.path} ends in the middle of a record. Copy it again.")
    records = np.frombuffer(data, RECORD)
    return table_from_columns({name: records[name] for name in RECORD.names or ()}, file.path, request)


READER = Reader(recognises=_recognises, read=_read, options=("time_columns",))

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


def test_an_analysis_from_the_new_format_has_the_kalman_mean_and_variance(tmp_path):
    (tmp_path / "river.log").write_bytes(gauge_log((1, 400.0, 0), (2, 9000.0, 4)))
    members = write_members(tmp_path, {"level": ((), np.array([1.0, 2.0, 3.0]), {"units": "m"})})
    source = {"files": "river.log", "variable": "level", "error": 50, "flags": {"quality": 0}}
    config = write_config(
        tmp_path,
        state=["level"],
        ensemble=members,
        observations={"gauge": source},
        analysis={"inflation": "none"},
    )
    run = analyse(config)
    # The prior is 2 m with a variance of 1, and the observation 4 m with one of 1/4: the gain is 0.8.
    analysis = run.analysis["level"].values
    assert analysis.mean() == pytest.approx(2 + 0.8 * (4 - 2), rel=1e-12)
    assert analysis.var(ddof=1) == pytest.approx(1 - 0.8, rel=1e-12)
    assert run.observations["status"].tolist() == ["assimilated", "flagged"]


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
