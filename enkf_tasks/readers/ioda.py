"""IODA files of JEDI, which keep values, errors, flags and metadata in a group each."""

from dataclasses import replace

from enkf_tasks.config.observations import LimitsConfig
from enkf_tasks.readers.arrays import Array
from enkf_tasks.readers.cf import netcdf_contents, netcdf_table
from enkf_tasks.readers.interface import TIME, VALUE, InputFile, Reader, ReadRequest, Table

# NCEP's quality marks, on which 4 and above are for rejection.
_GOOD = LimitsConfig(min=0, max=3)


def _is_ioda(file: InputFile) -> bool:
    return {"ObsValue", "MetaData"} <= {name.partition("/")[0] for name in file.variables or ()}


def _as_ioda(arrays: dict[str, Array]) -> dict[str, Array]:
    """A plain name means the observed value, or else the metadata. Other groups go by their full paths."""
    observed = [name.removeprefix("ObsValue/") for name in arrays if name.startswith("ObsValue/")]
    found = {}
    for name, array in arrays.items():
        group, _, own = name.rpartition("/")
        if group == "ObsValue":
            error, flag = f"ObsError/{own}", f"PreQC/{own}"
            found[name] = replace(
                array,
                aliases=(own,) if observed[1:] else (own, VALUE),
                role=None,
                error=error if error in arrays else None,
                flags={flag: [_GOOD]} if flag in arrays else {},
            )
        elif group == "MetaData":
            found[name] = replace(array, aliases=(TIME, own) if own.lower() == "datetime" else (own,))
        else:
            found[name] = replace(array, aliases=(), role=None)
    return found


def _read(file: InputFile, request: ReadRequest) -> Table:
    contents = netcdf_contents(file)
    return netcdf_table(replace(contents, arrays=_as_ioda(contents.arrays)), file.path, request)


READER = Reader(recognises=_is_ioda, read=_read)
