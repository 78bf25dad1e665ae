"""Argo profile files (Argo User's Manual, Carval et al. 2019)."""

from dataclasses import replace
from functools import partial

import numpy as np

from enkf_tasks.readers.cf import netcdf_contents, netcdf_table
from enkf_tasks.readers.cf_flags import GoodValues
from enkf_tasks.readers.contents import Array
from enkf_tasks.readers.interface import InputFile, Reader, ReadRequest, Table

# Argo's flags for good, probably good, changed and estimated values.
_SCALE = GoodValues([1, 2, 5, 8])
_QUANTITIES = {"TEMP": "sea_water_temperature", "PSAL": "sea_water_practical_salinity"}
_LEVELS = ("N_PROF", "N_LEVELS")


def _is_argo(file: InputFile) -> bool:
    found = file.variables or {}
    has_mode = "DATA_MODE" in found or {"PARAMETER_DATA_MODE", "STATION_PARAMETERS"} <= set(found)
    return has_mode and "JULD" in found and "PRES" in found and found["PRES"].dimensions == _LEVELS


def _adjusted(arrays: dict[str, Array], parameter: str) -> np.ndarray:
    """Tell for each profile whether its data mode is A (adjusted) or D (delayed), rather than R (raw)."""
    if {"PARAMETER_DATA_MODE", "STATION_PARAMETERS"} <= set(arrays):
        modes, names = arrays["PARAMETER_DATA_MODE"].read(), arrays["STATION_PARAMETERS"].read()
        return np.asarray(((names == parameter) & np.isin(modes, ["A", "D"])).any(axis=1))
    return np.isin(arrays["DATA_MODE"].read(), ["A", "D"])


def _by_mode(arrays: dict[str, Array], parameter: str, suffix: str) -> np.ndarray:
    """Read a parameter, or with `suffix` its flags, adjusted or raw as each profile's data mode says."""
    adjusted, raw = (arrays[f"{parameter}{kind}{suffix}"].read() for kind in ("_ADJUSTED", ""))
    return np.where(_adjusted(arrays, parameter)[:, None], adjusted, raw)


def _as_argo(arrays: dict[str, Array]) -> dict[str, Array]:
    """Give the arrays Argo's quality flags, and make TEMP, TEMP_QC and their like follow the data mode.

    The files' errors are those of the sensors alone, far below what a model can represent, so they are read
    only if a source names them.
    """
    found = {name: replace(a, scale=_SCALE) if name.endswith("_QC") else a for name, a in arrays.items()}
    for name, array in arrays.items():
        if array.dimensions != _LEVELS or f"{name}_QC" not in arrays:
            continue
        pressure = "PRES_ADJUSTED_QC" if name.endswith("_ADJUSTED") else "PRES_QC"
        flags = (each for each in (f"{name}_QC", pressure, "JULD_QC", "POSITION_QC") if each in arrays)
        found[name] = replace(
            array,
            flags=tuple(dict.fromkeys(flags)),
            coordinates=("JULD", "LONGITUDE", "LATITUDE", "PRES"),
            quantity=_QUANTITIES.get(name.removesuffix("_ADJUSTED"), array.quantity),
        )
        if name.endswith("_ADJUSTED"):
            found[name] = replace(found[name], aliases=(), role=None)
        elif {f"{name}_ADJUSTED", f"{name}_ADJUSTED_QC"} <= set(arrays):
            for suffix in ("", "_QC"):
                found[name + suffix] = replace(
                    found[name + suffix], read=partial(_by_mode, arrays, name, suffix)
                )
    return found


def _read(file: InputFile, request: ReadRequest) -> Table:
    # The data mode is one letter for each parameter, along a dimension that no numbers use.
    contents = netcdf_contents(file, letter_dimensions=["N_PARAM"])
    # The remaining flags, such as PROFILE_TEMP_QC, only sum up those on the levels.
    contents = replace(contents, arrays=_as_argo(contents.arrays), stray_flags=())
    return netcdf_table(contents, file.path, request)


READER = Reader(recognises=_is_argo, read=_read)
