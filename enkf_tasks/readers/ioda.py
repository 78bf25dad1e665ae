"""JEDI's IODA files, which have one group each for values, errors, flags and metadata."""

from dataclasses import replace

from enkf_tasks.config.observations import LimitsConfig
from enkf_tasks.readers.arrays import Array
from enkf_tasks.readers.cf import netcdf_contents, netcdf_table
from enkf_tasks.readers.interface import TIME, VALUE, InputFile, Reader, ReadRequest, Table

# On NCEP's scale of quality marks, 4 and above mean that an observation is rejected.
_GOOD = LimitsConfig(min=0, max=3)


def _is_ioda(file: InputFile) -> bool:
    return {"ObsValue", "MetaData"} <= {name.partition("/")[0] for name in file.variables or ()}


def _as_ioda(arrays: dict[str, Array]) -> dict[str, Array]:
    """Give each observed value its error and its flag, and let arrays be found without their group.

    A name without a group means the observed value, or else the metadata. Other groups need their full paths.
    """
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
