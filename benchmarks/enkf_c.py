"""The Local case against EnKF-C, on the same files: python benchmarks/enkf_c.py FOLDER_OF_ITS_PROGRAMS

It needs `mpirun`, 3 GB of disk in the temporary folder, and some minutes.
"""

import argparse
import os
import tempfile
from functools import partial
from pathlib import Path

import netCDF4
import numpy as np
from cases import ERROR, Ocean, analyse, define_axes
from measuring import Cost, best_of, clear, measure, row, table

# Our scheme and spacing, and its SCHEME and STRIDE.
RACES = {
    "`sqrt` at every column": ("sqrt", "grid", "ETKF", 1),
    "`denkf` at every column": ("denkf", "grid", "DENKF", 1),
    "`sqrt` at every third": ("sqrt", "333 km", "ETKF", 3),
}
# The RMS difference of the two systems' increments, as a share of their RMS, beyond which no time counts.
AGREEMENT = 1e-3


def describe(folder: Path, ocean: Ocean, scheme: str, stride: int) -> None:
    """Its parameter files: no inflation, and no merging of observations."""
    with netCDF4.Dataset(folder / "grid.nc", "w") as file:
        define_axes(file, ocean.axes)
        file.createVariable("bottom", "f4", ("lat", "lon"))[:] = 10 * ocean.levels
        file.createVariable("levels", "i4", ("lat", "lon"))[:] = ocean.levels
    files = {
        "enkf": (
            f"MODE = ENKF; SCHEME = {scheme}; TIME = 0 days since 1990-01-01; MODEL = model.prm; GRID ="
            f" grid.prm; OBSTYPES = obstypes.prm; OBS = obs.prm; ENSDIR = ens; ENSSIZE = {ocean.members};"
            f" LOCRAD = 1000; STRIDE = {stride}; SOBSTRIDE = 0; FIELDBUFFERSIZE = {ocean.levels}"
        ),
        "grid": (
            "NAME = globe; VTYPE = z; DATA = grid.nc; XVARNAME = lon; YVARNAME = lat; ZVARNAME = depth;"
            " DEPTHVARNAME = bottom; NUMLEVELSVARNAME = levels"
        ),
        "model": "NAME = ocean; " + "; ".join(f"VAR = {name}" for name in ocean.variables),
        "obstypes": "NAME = SST; ISSURFACE = 1; VAR = temp; HFUNCTION = standard",
        "obs": (
            "PRODUCT = ships; TYPE = SST; READER = scattered; PARAMETER VARNAME = value;"
            f" PARAMETER ZVALUE = 0; FILE = obs.nc; ERROR_STD = {ERROR}"
        ),
    }
    for name, text in files.items():
        (folder / f"{name}.prm").write_text(text.replace("; ", "\n") + "\n")


def theirs(programs: Path, folder: Path) -> Cost:
    for pattern in ("ens/*.analysis", "transforms*.nc", "observations*.nc", "enkf_diag*.nc"):
        clear(folder, pattern)
    ranks = ["mpirun", "-np", 2, *["--allow-run-as-root"] * (os.getuid() == 0)]
    return (
        measure([programs / "enkf_prep", "enkf.prm", "--no-thinning"], folder)
        + measure([*ranks, programs / "enkf_calc", "enkf.prm"], folder)
        + measure([*ranks, programs / "enkf_update", "enkf.prm", "--direct-write"], folder)
    )


def disagreement(folder: Path, ocean: Ocean, output: str) -> float:
    """Over every value of every member."""

    def read(name: str, variable: str) -> np.ndarray:
        with netCDF4.Dataset(folder / name) as file:
            return np.asarray(file[variable][:], float).squeeze()

    squares = np.zeros(2)
    for member in range(1, ocean.members + 1):
        for variable, name in zip(ocean.variables, ocean.files(member), strict=True):
            other = read(f"{name}.analysis", variable)
            ours = read(f"{output}/analysis/{Path(name).name}", variable)
            squares += ((ours - other) ** 2).sum(), ((other - read(name, variable)) ** 2).sum()
    return float(np.sqrt(squares[0] / squares[1]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("programs", type=Path, help="holds enkf_prep, enkf_calc and enkf_update")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rows", type=int, default=160, help="fewer latitudes, for a quick look")
    arguments = parser.parse_args()
    ocean = Ocean(rows=arguments.rows, observations=50_000 * arguments.rows // 160)
    with tempfile.TemporaryDirectory() as scratch:
        ocean.write(folder := Path(scratch))
        table(
            "Case", "EnKF-C", "`enkf analyse`", "Faster by", "With `inflation: auto`", "Increments differ by"
        )
        for name, (scheme, spacing, *settings) in RACES.items():
            describe(folder, ocean, *settings)
            rivals = {"peer": partial(theirs, arguments.programs.resolve(), folder)}
            for inflation in ("none", "auto"):
                config = ocean.config(scheme, spacing, inflation=inflation) | {"output": inflation}
                rivals[inflation] = partial(analyse, folder, config)
            peer, plain, auto = best_of(arguments.repeats, rivals).values()
            apart = disagreement(folder, ocean, "none")
            ratios = [f"{peer.seconds / each.seconds:.1f}x" for each in (plain, auto)]
            row(name, peer, plain, ratios[0], f"{auto.seconds:.1f} s, {ratios[1]}", f"{apart:.0e}")
            if not apart < AGREEMENT:
                raise SystemExit("The two analyses differ, so their times cannot be compared.")


if __name__ == "__main__":
    main()
