"""The Raven hydrological model, unmodified, is cycled through its text restart file on real flows."""

import runpy
import shutil

import pytest
from support.helpers import run_in_process

from enkf_tasks import EnkfError
from enkf_tasks.cli.example import write_example


@pytest.mark.slow
@pytest.mark.skipif(
    not shutil.which("raven"), reason="raven, of conda-forge's raven-hydro, is not on the PATH"
)
def test_the_forecasts_of_a_flood_beat_the_free_run_and_persistence(tmp_path, reference_data):
    write_example("raven", tmp_path, reference_data / "salmon")
    run = run_in_process(tmp_path / "config.yaml", "ensemble.size=8", "cycles.end=1990-04-21", report=True)
    error = runpy.run_path(str(tmp_path / "score.py"))["scores"](run.path)
    assert error["forecast"] < error["persistence"] < error["free_run"]
    old, new = (
        (run.path / f"cycles/000020/{stage}/restart_0003/salmon.rvc")
        .read_text()
        .replace("\n", ",")
        .split(",")
        for stage in ("forecast", "analysis")
    )
    assert old[0] == ":TimeStamp 1990-04-21 00:00:00.00"
    changed = [after for before, after in zip(old, new, strict=True) if before != after]
    assert len(changed) <= 5 and f"{float(run.analysis['routing'][-1, 2]):.5f}" in changed


def test_the_example_names_the_program_or_the_data_that_it_lacks(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(EnkfError, match="raven-hydro"):
        write_example("raven", tmp_path / "example", tmp_path)
    (tmp_path / "raven").touch(mode=0o755)
    with pytest.raises(EnkfError, match=r"needs --data, a folder with .*raven-gr4j-salmon\.rvi"):
        write_example("raven", tmp_path / "example", None)
    assert not (tmp_path / "example").exists()
