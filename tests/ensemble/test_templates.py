"""Small NetCDF files are made without the library, which must read them as it reads its own."""

import pytest
import xarray as xr
from support.helpers import assert_same_bits, run_in_process, small_twin

from enkf_tasks.ensemble import templates


@pytest.mark.slow
def test_files_from_templates_are_those_that_the_library_makes(tmp_path, monkeypatch):
    parameters = {"a": {"mean": 1, "std": 0.1}}
    config = small_twin(
        tmp_path, jobs={"members": 3}, parameters=parameters, cycles={"start": 0, "end": 1, "every": 1}
    )
    quick = run_in_process(config)
    assert templates.image_of((quick.path / "cycles/000001/analysis/moments.nc").read_bytes())
    monkeypatch.setattr(templates, "SMALL", 0)
    monkeypatch.setattr(templates, "_made", [])
    slow = run_in_process(config, "output=slow")
    assert_same_bits(quick, slow)
    assert not templates._made
    for path in quick.path.glob("cycles/000001/[at]*/*.nc"):
        xr.testing.assert_identical(
            xr.load_dataset(path), xr.load_dataset(slow.path / path.relative_to(quick.path))
        )
