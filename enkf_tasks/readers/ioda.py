"""JEDI's IODA files, which have one group each for values, errors, flags and metadata."""

import re
from dataclasses import replace

from enkf_tasks.config.observations import LimitsConfig
from enkf_tasks.readers.cf import netcdf_contents, netcdf_table
from enkf_tasks.readers.cf_flags import FlagScale, GoodValues
from enkf_tasks.readers.contents import Array, Contents
from enkf_tasks.readers.interface import TIME, VALUE, InputFile, Reader, ReadRequest, Table

# On NCEP's scale of quality marks, 4 and above mean that an observation is rejected.
_NCEP_MARKS = LimitsConfig(min=0, max=3)
# JEDI's own filters pass a flag of 0, and no other.
_JEDI_SCALE = GoodValues([0])
# Groups that hold other flags. Those that begin with Gsi only record what that system did with the data.
_OTHER_FLAGS = re.compile(r"(?!Gsi)\w*(QC|Quality)\w*")
_QUANTITIES = {
    "waterTemperature": "sea_water_temperature",
    "seaSurfaceTemperature": "sea_surface_temperature",
    "seaSurfaceSkinTemperature": "sea_surface_skin_temperature",
    "salinity": "sea_water_salinity",
    "seaSurfaceSalinity": "sea_surface_salinity",
    "airTemperature": "air_temperature",
    "virtualTemperature": "virtual_temperature",
}


def _is_ioda(file: InputFile) -> bool:
    return {"ObsValue", "MetaData"} <= {name.partition("/")[0] for name in file.variables or ()}


def _scale(flag: Array, arrays: dict[str, Array]) -> FlagScale | None:
    """Return the scale of an array outside ObsValue and MetaData, or None if it is not a flag.

    PreQC holds the data provider's own codes. They are NCEP's if the file has NCEP's report types, ObsType.
    """
    group = flag.name.rpartition("/")[0]
    if flag.scale and flag.scale.rule():
        return flag.scale
    if group == "QualityMarker":
        return GoodValues([_NCEP_MARKS, ""])
    if group == "PreQC":
        from_ncep = any(name.startswith("ObsType/") for name in arrays)
        return GoodValues([_NCEP_MARKS]) if from_ncep else _JEDI_SCALE
    return FlagScale() if _OTHER_FLAGS.fullmatch(group) else None


def _as_ioda(contents: Contents) -> Contents:
    """Give each observed value its error and its flags, and let arrays be found without their group.

    A name without a group means the observed value, or else the metadata. Other groups need their full paths.
    """
    arrays = contents.arrays
    observed = [name.removeprefix("ObsValue/") for name in arrays if name.startswith("ObsValue/")]
    others = (a for name, a in arrays.items() if not name.startswith(("ObsValue/", "MetaData/")))
    found = {a.name: replace(a, aliases=(), role=None, scale=_scale(a, arrays)) for a in others}
    flags = {name: name.rpartition("/")[2] for name, array in found.items() if "/" in name and array.scale}
    for name, array in arrays.items():
        group, _, own = name.rpartition("/")
        own_flags = (*array.flags, *(flag for flag, subject in flags.items() if subject == own))
        if group == "ObsValue":
            error = f"ObsError/{own}"
            found[name] = replace(
                array,
                aliases=(own,) if observed[1:] else (own, VALUE),
                role=None,
                error=error if error in arrays else None,
                flags=own_flags,
                quantity=array.quantity or _QUANTITIES.get(own, ""),
            )
        elif group == "MetaData":
            aliases = (TIME, own) if own.lower() == "datetime" else (own,)
            found[name] = replace(array, aliases=aliases, flags=own_flags)
    return replace(contents, arrays={name: found.get(name, array) for name, array in arrays.items()})


def _guessed_scale_notes(contents: Contents, table: Table, request: ReadRequest) -> tuple[str, ...]:
    """Tell the user of rows that JEDI's rule leaves out, and that would be good on NCEP's scale."""
    name = table.headers[VALUE].replace("ObsValue/", "PreQC/")
    flag = contents.arrays.get(name)
    if not flag or flag.scale is not _JEDI_SCALE or name.lower() in map(str.lower, request.flags):
        return ()
    if flag.dimensions != contents.arrays[table.headers[VALUE]].dimensions:
        return ()
    codes = flag.read().ravel()[table.rows]
    if not ((codes >= 1) & (codes <= 3)).any():
        return ()
    return (
        f"{request.key}: rows whose '{name}' is 1, 2 or 3 are left out, as in JEDI. If the flag is on"
        f" NCEP's scale, where they are good, set {request.key}.flags to {{{name}: {{max: 3}}}}.",
    )


def _read(file: InputFile, request: ReadRequest) -> Table:
    contents = _as_ioda(netcdf_contents(file))
    table = netcdf_table(contents, file.path, request)
    return replace(table, notes=table.notes + _guessed_scale_notes(contents, table, request))


READER = Reader(recognises=_is_ioda, read=_read)
