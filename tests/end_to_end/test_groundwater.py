"""MODFLOW 6, unmodified and with no wrapper, is calibrated from its own tables of heads and river leakage."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from support.helpers import run_in_process

from enkf_tasks import EnkfError
from enkf_tasks.cli.example import write_example


def by_hand(folder, member):
    """Run MODFLOW on the example's files with a member's parameters, and return its three tables as one."""
    write_example("groundwater", folder, None)
    np.savetxt(folder / "by_hand.txt", member["k"].sortby("y", ascending=False).transpose("y", "x"))
    for template in (folder / "conductivity.npf", folder / "recharge.rch"):
        template.write_text(template.read_text().format(k="by_hand.txt", recharge=float(member["recharge"])))
    subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
    tables = (pd.read_csv(folder / f"{name}.csv", index_col="time") for name in ("heads", "sites", "river"))
    return pd.concat(tables, axis=1)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mf6"), reason="mf6, of conda-forge's modflow6, is not on the PATH")
def test_the_calibration_improves_a_forecast_that_is_modflows_own(tmp_path):
    write_example("groundwater", tmp_path / "example", None)
    smaller = "ensemble.size=20", "smoother.iterations=[9, 3, 1]"
    run = run_in_process(tmp_path / "example/config.yaml", *smaller, report=True)
    assert run.observations["time"].max() == 210 and (run.observations["status"] == "assimilated").all()
    table = run.predictions
    posterior = table[table["stage"] == "reanalysis"].pivot(index="time", columns="station", values="mean")
    members = [by_hand(tmp_path / str(i), run.posterior.isel(member=i)) for i in range(20)]
    np.testing.assert_allclose(posterior, (sum(members) / 20)[posterior.columns], rtol=1e-8)
    later = table[(table["time"] > 210) & (table["output"] != "river")]
    error = ((later["mean"] - later["truth"]) ** 2).groupby(later["stage"]).mean() ** 0.5
    assert error["reanalysis"] < error["forecast"] / 2


def test_the_example_names_the_program_that_it_lacks(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(EnkfError, match="modflow6"):
        write_example("groundwater", tmp_path / "example", None)
    assert not (tmp_path / "example").exists()
