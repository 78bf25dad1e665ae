"""Copies Raven's set-up for the Salmon River, and runs it up to the first cycle for a restart file."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pandas as pd
import xarray as xr
import yaml

from enkf_tasks import EnkfError

SET_UP, WEATHER = "raven-gr4j-salmon", "Salmon-River-Near-Prince-George_meteo_daily.nc"
SPIN_UP_DAYS = 3 * 365
GAUGE_ERROR, LEAST_ERROR = 0.02, 0.2
# These ask for output that the filter does not read.
UNUSED_OUTPUT = r"(?m)^:(WriteForcingFunctions|EvaluationMetrics|WriteNetcdfFormat)\b.*\n"
MELT_FACTOR = r"(?s)(MELT_FACTOR.*?\[DEFAULT\],[^,]*,\s*)[\d.]+"


def _check(data: Path | None) -> Path:
    if shutil.which("raven") is None:
        raise EnkfError(
            "This example needs the program `raven` on the PATH. Install conda-forge's raven-hydro."
        )
    names = [WEATHER, *(f"{SET_UP}.rv{letter}" for letter in "chipt")]
    if lacking := [name for name in names if not (data and (data / name).is_file())]:
        raise EnkfError(
            f"This example needs --data, a folder with {', '.join(lacking)}. They are in the repository"
            " Ouranosinc/raven-testdata on GitHub."
        )
    assert data
    return data


def _period(settings: str, start: str, days: object) -> str:
    settings = re.sub(r"(?m)^:StartDate.*", f":StartDate {start} 00:00:00", settings)
    return re.sub(r"(?m)^:Duration.*", f":Duration {days}", settings)


def prepare(folder: Path, data: Path | None) -> None:
    data = _check(data)
    start = pd.Timestamp(yaml.safe_load((folder / "config.yaml").read_text())["cycles"]["start"])
    text = {letter: (data / f"{SET_UP}.rv{letter}").read_text() for letter in "chipt"}
    settings = re.sub(UNUSED_OUTPUT, "", text["i"])
    # Raven has no use for the gauge here, and is not shown it.
    inputs = re.sub(r"(?s):ObservationData.*:EndObservationData", "", text["t"]).replace(
        WEATHER, "weather.nc"
    )
    for letter, content in {"h": text["h"], "p": text["p"], "t": inputs}.items():
        (folder / f"salmon.rv{letter}").write_text(content)
    shutil.copyfile(data / WEATHER, folder / "weather.nc")
    with xr.open_dataset(data / WEATHER) as weather:
        flow = weather["qobs"].to_series()[start:].rename("value")
    gauge = flow[flow >= 0].to_frame()
    gauge["error"] = (GAUGE_ERROR * gauge["value"]).clip(lower=LEAST_ERROR)
    gauge.to_csv(folder / "gauge.csv", float_format="%.6g")

    with tempfile.TemporaryDirectory() as scratch:
        run = Path(shutil.copytree(folder, Path(scratch, "run")))
        first = start - pd.Timedelta(days=SPIN_UP_DAYS)
        (run / "salmon.rvi").write_text(_period(settings, f"{first:%Y-%m-%d}", SPIN_UP_DAYS))
        (run / "salmon.rvc").write_text(text["c"])
        done = subprocess.run(["raven", "salmon", "-o", "out/"], cwd=run, capture_output=True, text=True)
        if not (run / "out/solution.rvc").exists():
            raise EnkfError(f"Raven failed in the spin-up:\n{(done.stdout + done.stderr)[-1000:]}")
        shutil.copyfile(run / "out/solution.rvc", folder / "start.rvc")
    (folder / "salmon.rvp").write_text(re.sub(MELT_FACTOR, r"\1{melt_factor}", text["p"]))
    (folder / "salmon.rvi").write_text(_period(settings, "{start:%Y-%m-%d}", "{days}"))
