"""Copies of member files, in which some variables are written anew and all else stays as it is.

Only attributes that the new values would make false are changed too (see `attributes.py`).
A contiguous dataset that is to be written anew is not copied first: the copy is made around a hole for it.
"""

import ctypes
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from enkf_tasks.ensemble.contiguous import ContiguousDataset
from enkf_tasks.ensemble.members import Access, Ensemble
from enkf_tasks.ensemble.templates import read_image
from enkf_tasks.ensemble.unpacking import pack
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import MemberFile
from enkf_tasks.store.atomic import PARTIAL, write_bytes, writing
from enkf_tasks.store.integrity import check_file

_COPIED_BYTES = 2**22


def _reserve(descriptor: int, size: int) -> None:
    """Allocate a whole file where the system can. Finding room for each run adds half to its writing time."""
    # os.posix_fallocate would write every block where the file system has no such call.
    if allocate := getattr(ctypes.CDLL(None), "fallocate64", None):
        allocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size))


def copy_file(original: str, path: str, holes: Sequence[ContiguousDataset] = ()) -> None:
    """Check a file and copy it, leaving out the bytes of the datasets that are given as `holes`."""
    check_file(original)
    if not holes:
        shutil.copyfile(original, path)
        return
    with open(original, "rb") as source, open(path, "wb") as target:
        size, start = os.fstat(source.fileno()).st_size, 0
        _reserve(target.fileno(), size)
        for stop, resume in [*sorted((hole.offset, hole.end) for hole in holes), (size, size)]:
            for at in range(start, stop, _COPIED_BYTES):
                source.seek(at)
                target.seek(at)
                target.write(source.read(min(_COPIED_BYTES, stop - at)))
            start = resume
        target.truncate(size)


def _target_paths(file: MemberFile, first: Path) -> list[Path]:
    """Return where a member's files go, if the others keep their place relative to the first."""
    others = (first.parent / os.path.relpath(path, os.path.dirname(file.path)) for path in file.others)
    return [first, *(Path(os.path.normpath(path)) for path in others)]


@contextmanager
def copies(
    files: Sequence[MemberFile],
    targets: Sequence[Path],
    variables: Sequence[Variable],
    access: Access,
    durable: bool,
) -> Iterator[Ensemble]:
    """Yield writable copies of the files, which appear at `targets` if the block ends without an error.

    The caller must write every cell of the `variables`, since their old values may not have been copied.
    """
    small = list(takewhile(bool, map(read_image, files)))
    if len(small) == len(files):
        images = {str(target): image for target, image in zip(targets, small, strict=True) if image}
        yield Ensemble([file.at([path]) for file, path in zip(files, images, strict=True)], images=images)
        for path, image in images.items():
            write_bytes(path, image.data, durable)
        return
    with ExitStack() as stack:
        partials: list[MemberFile] = []
        originals: dict[str, str] = {}
        holes: dict[tuple[str, str], ContiguousDataset] = {}
        unpacked: list[tuple[MemberFile, Variable]] = []
        annotated: list[tuple[MemberFile, Variable]] = []
        source = Ensemble(files, access=access)
        for file, target in zip(files, targets, strict=True):
            new = file.at(
                [stack.enter_context(writing(path, durable)) for path in _target_paths(file, target)]
            )
            partials.append(new)
            originals |= dict(zip(new.paths, file.paths, strict=True))
            found = {each: dataset for each in variables if (dataset := source.contiguous(file, each))}
            for path, original in zip(new.paths, file.paths, strict=True):
                copy_file(original, path, [each for each in found.values() if each.path == original])
            for number, (variable, dataset) in enumerate(found.items()):
                path = new.paths[new.where(variable.name).part]
                if dataset.path != originals[path]:
                    # What was unpacked is written to a scratch file too, and is packed at the end.
                    (scratch := Path(f"{path}.{number}{PARTIAL}")).touch()
                    stack.callback(scratch.unlink, missing_ok=True)
                    unpacked.append((new, variable))
                    path = str(scratch)
                elif dataset.annotated:
                    annotated.append((new, variable))
                holes[new.path, variable.name] = replace(dataset, path=path, original=dataset)
        with Ensemble(partials, originals, holes=holes) as ensemble:
            yield ensemble
        for file, variable in unpacked:
            written = replace(holes[file.path, variable.name], original=None)
            with Ensemble([file], originals) as ensemble:
                pack(written, ensemble.through_format(file, variable))
            os.unlink(written.path)
        for file, variable in annotated:
            # A format corrects the attributes of each variable that is opened through it.
            with Ensemble([file], originals) as ensemble:
                ensemble.through_format(file, variable)
