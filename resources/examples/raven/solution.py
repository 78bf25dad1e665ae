"""Reads and writes the state in Raven's restart file, solution.rvc, for a basin with one response unit."""

from pathlib import Path

import xarray as xr

STORES = {"soil": "SOIL[0]", "routing": "SOIL[1]", "snow": "SNOW"}


def _cells(path: Path) -> tuple[list[list[str]], dict[str, tuple[int, int]]]:
    """Return the file as rows of cells, and the row and the column of each number."""
    rows = [line.split(",") for line in path.read_text().split("\n")]
    keywords = [row[0].strip() for row in rows]
    names, flows = keywords.index(":Attributes"), keywords.index(":Qout")
    # The units lie between the names and the values.
    places = {name: (names + 2, rows[names].index(store)) for name, store in STORES.items()}
    return rows, places | {"outflow": (flows, 2), "last_outflow": (flows, 3)}


def read(path: Path) -> xr.Dataset:
    rows, places = _cells(path)
    values = {name: float(rows[i][j]) for name, (i, j) in places.items()}
    # As in Raven's own hydrograph, a day's discharge is the mean of the outflows at its start and its end.
    values["discharge"] = (values.pop("last_outflow") + values["outflow"]) / 2
    return xr.Dataset(
        {n: ((), value, {"units": "mm" if n in STORES else "m3/s"}) for n, value in values.items()}
    )


def write(path: Path, dataset: xr.Dataset) -> None:
    rows, places = _cells(path)
    values = {name: float(dataset[name]) for name in dataset}
    values["last_outflow"] = 2 * values["discharge"] - values["outflow"]
    for name, (i, j) in places.items():
        rows[i][j] = f"{values[name]:.5f}"
    path.write_text("\n".join(",".join(row) for row in rows))
