"""The states inside the leads of an extended forecast, for observations that have yet to arrive.

The member files hold each lead's end. Where a model has several steps or a history file, an observation is
compared with the states in between. Those go into an .npz file, one at a time, so memory holds only one.
"""

import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Self

import numpy as np

from enkf_tasks.store.atomic import writing
from enkf_tasks.store.folder import batch_name, parse_batch
from enkf_tasks.store.integrity import check_file

_State = Mapping[str, np.ndarray]


class StepWriter:
    """Writes the file at `path` within a `with` block, unless nothing is added."""

    def __init__(self, path: Path, durable: bool) -> None:
        self._path, self._durable, self._stack = path, durable, ExitStack()
        self._archive: zipfile.ZipFile | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._stack.__exit__(*failure)  # type: ignore[arg-type]

    def _write(self, name: str, values: np.ndarray) -> None:
        if not self._archive:
            partial = self._stack.enter_context(writing(self._path, self._durable))
            self._archive = self._stack.enter_context(zipfile.ZipFile(partial, "w"))
        with self._archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as file:
            np.lib.format.write_array(file, values, allow_pickle=False)

    def forget(self, group: range) -> None:
        """Say that a group has failed, and that its members will be added one by one."""
        if self._archive:
            self._write(f"failed/{batch_name(group)}", np.empty(0))

    def add(
        self, lead: int, group: range, times: np.ndarray, states: Iterable[_State], names: Collection[str]
    ) -> None:
        """Store these variables of a group of members at each of the times."""
        start = f"{lead}/{batch_name(group)}"
        for step, state in enumerate(states):
            for name in names:
                self._write(f"{start}/{step}/{name}", state[name])
        # The times come last, and so show that the model has not failed on the way.
        self._write(f"{start}/times", times)


def read_steps(
    path: Path, lead: int, names: Collection[str]
) -> Iterator[tuple[range, np.ndarray, Iterator[dict[str, np.ndarray]]]]:
    """Yield each group that has these variables stored inside a lead, with the times and the states."""
    if not path.exists():
        return
    check_file(path)
    with np.load(path) as stored:
        held = set(stored.files)
        for key in stored.files:
            parts, start = key.split("/"), key.removesuffix("/times")
            if parts[::2] != [str(lead), "times"] or f"failed/{parts[1]}" in held:
                continue
            if all(f"{start}/0/{name}" in held for name in names):
                times = stored[key]
                states = ({n: stored[f"{start}/{step}/{n}"] for n in names} for step in range(len(times)))
                yield parse_batch(parts[1]), times, states
