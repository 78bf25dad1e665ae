"""Copies of member files, in which some variables are written anew and all else stays as it is."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from enkf_tasks.ensemble.access import Access
from enkf_tasks.ensemble.contiguous import Flat, reserve
from enkf_tasks.ensemble.direct import whole_chunks
from enkf_tasks.ensemble.members import Ensemble, image_of_file
from enkf_tasks.ensemble.stored import StoredArray
from enkf_tasks.grids.variable import Variable
from enkf_tasks.parallel.threads import NETCDF_LOCK
from enkf_tasks.plan import MemberFile
from enkf_tasks.store.atomic import write_bytes, writing
from enkf_tasks.store.flushing import PARTIAL
from enkf_tasks.store.integrity import check

_PIECE = 2**22


def _copy_around(original: str, path: str, flats: Sequence[Flat]) -> None:
    """Leaves a hole for each of `flats`, which would else be written twice."""
    check(original)
    if not flats:
        shutil.copyfile(original, path)
        return
    with open(original, "rb") as source, open(path, "wb") as target:
        size, start = os.fstat(source.fileno()).st_size, 0
        reserve(target.fileno(), size)
        for stop, resume in [*sorted((flat.offset, flat.end) for flat in flats), (size, size)]:
            for at in range(start, stop, _PIECE):
                source.seek(at)
                target.seek(at)
                target.write(source.read(min(_PIECE, stop - at)))
            start = resume
        target.truncate(size)


def _pack(flat: Flat, ensemble: Ensemble, variable: Variable) -> None:
    """From the scratch file into the member's own, each chunk once."""
    with ensemble, NETCDF_LOCK:
        stored = ensemble.stored(ensemble.files[0], variable)
        assert isinstance(stored, StoredArray)
        for members, *block in whole_chunks(stored):
            stored.write(members, tuple(block), replace(flat, before=None).read(members, tuple(block)))
    os.unlink(flat.path)


@contextmanager
def copies(
    files: Sequence[MemberFile],
    targets: Sequence[Path],
    variables: Sequence[Variable],
    access: Access,
    durable: bool,
) -> Iterator[Ensemble]:
    """Writable copies, which appear at `targets` when the block ends well. Write all of `variables`.

    A member's other files keep their place relative to its first.
    """
    small = list(takewhile(bool, map(image_of_file, files)))
    if len(small) == len(files):
        images = {str(target): image for target, image in zip(targets, small, strict=True) if image}
        yield Ensemble([file.at([path]) for file, path in zip(files, images, strict=True)], images=images)
        for path, image in images.items():
            write_bytes(path, image.data, durable)
        return
    with ExitStack() as stack:
        partials: list[MemberFile] = []
        originals: dict[str, str] = {}
        flats: dict[tuple[str, str], Flat] = {}
        unpacked: list[tuple[MemberFile, Variable]] = []
        source = Ensemble(files, access=access)
        for file, target in zip(files, targets, strict=True):
            others = (
                target.parent / os.path.relpath(path, os.path.dirname(file.path)) for path in file.others
            )
            names = [target, *(Path(os.path.normpath(path)) for path in others)]
            partials.append(new := file.at([stack.enter_context(writing(name, durable)) for name in names]))
            originals |= dict(zip(new.paths, file.paths, strict=True))
            found = {each: flat for each in variables if (flat := source.flat(file, each))}
            for path, original in zip(new.paths, file.paths, strict=True):
                _copy_around(original, path, [flat for flat in found.values() if flat.path == original])
            for number, (variable, flat) in enumerate(found.items()):
                path = new.paths[new.where(variable.name).part]
                if flat.path != originals[path]:
                    (scratch := Path(f"{path}.{number}{PARTIAL}")).touch()
                    stack.callback(scratch.unlink, missing_ok=True)
                    unpacked.append((new, variable))
                    path = str(scratch)
                flats[new.path, variable.name] = replace(flat, path=path, before=flat)
        with Ensemble(partials, originals, flats=flats) as ensemble:
            yield ensemble
        for file, variable in unpacked:
            _pack(flats[file.path, variable.name], Ensemble([file], originals), variable)
