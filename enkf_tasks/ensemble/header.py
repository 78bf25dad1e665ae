"""What a user's file holds, in terms that no format owns, and the catalogue in which its grid is found."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from enkf_tasks.ensemble.encoding import Encoding
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.metadata import Catalogue, FileVariable, describe, is_time, names_time
from enkf_tasks.plan import DimensionCut, VariableInFile

# The NetCDF library begins the names of a plain HDF5 file's dimensions with this.
_UNNAMED = "phony_dim_"

Parts = dict[str, range | int]
"""For each dimension of a variable, in the file's order, a range of cells or the index of one record."""


class RawVariable:
    """An array as a file stores it, with the names of its dimensions and its CF attributes.

    `values` is a NumPy array, or anything that has a shape and a dtype and is indexed like one. If no
    `dimensions` are given, the config has to name them. A variable with one dimension, of its own name, is a
    coordinate. `_FillValue`, `missing_value`, `scale_factor` and `add_offset` are applied afterwards.
    """

    def __init__(
        self,
        values: Any,
        dimensions: Sequence[str] | None = None,
        attributes: Mapping[str, Any] | None = None,
    ) -> None:
        if dimensions is None:
            dimensions = [f"{_UNNAMED}{axis}_{size}" for axis, size in enumerate(values.shape)]
        if len(dimensions) != len(values.shape):
            raise ValueError(f"an array of shape {values.shape} cannot have the dimensions {dimensions}")
        self.values, self.dimensions, self.attributes = values, tuple(dimensions), dict(attributes or {})

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.values.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    @property
    def encoding(self) -> Encoding:
        return Encoding.from_attributes(self.dtype, self.attributes)

    @property
    def chunk(self) -> Sequence[int] | None:
        """The shape of the pieces in which the file stores the values, if it stores them in pieces."""
        return None

    def read(self, key: Any = ...) -> np.ndarray:
        """Return some of the numbers, as they are stored."""
        return np.asarray(self.values[key])

    def update_attributes(self) -> None:
        """After the last write, correct the attributes that sum up the values, if the format has such."""

    @property
    def sizes(self) -> dict[str, int]:
        return dict(zip(self.dimensions, self.shape, strict=True))

    @property
    def is_numeric(self) -> bool:
        return isinstance(self.dtype, np.dtype) and self.dtype.kind in "iuf"

    @property
    def is_text(self) -> bool:
        return np.dtype(self.dtype).kind in "SUO" if isinstance(self.dtype, np.dtype | type) else False

    @property
    def needs_names(self) -> bool:
        """Whether the file gives its dimensions no names, or two of them the same."""
        names = self.dimensions
        return any(name.startswith(_UNNAMED) for name in names) or len(set(names)) < len(names)


def _group(path: str) -> str:
    return path.rpartition("/")[0]


def _own_name(path: str) -> str:
    return path.rpartition("/")[2]


def as_key(parts: Parts) -> Any:
    """Return the index that takes these parts from an array."""
    return tuple(slice(p.start, p.stop) if isinstance(p, range) else p for p in parts.values()) or ...


@dataclass(frozen=True)
class Header:
    """The variables of the open file at `path`. A variable in a group goes by its path, as in `ocean/temp`.

    A format that declares dimensions apart from its variables lists their sizes in `dimensions`, also by
    path, and those that can grow in `unlimited`.
    """

    path: str
    variables: Mapping[str, RawVariable]
    dimensions: Mapping[str, int] = field(default_factory=dict)
    unlimited: Collection[str] = ()

    def find(self, name: str) -> str | None:
        """Return the path of a variable, given that path or a name that only one group has."""
        if name.lstrip("/") in self.variables:
            return name.lstrip("/")
        found = [path for path in self.variables if path.endswith(f"/{name}")]
        if len(found) > 1:
            raise EnkfError(
                f"{self.path} has '{name}' in several groups: {', '.join(found)}. Give its whole path; for a"
                " state variable, as its `name`."
            )
        return found[0] if found else None

    def _counter(self, name: str, beside: str) -> int | None:
        """Return the one whole number that a variable holds, looking first in the group of `beside`."""
        nearest = f"{_group(beside)}/{name}".lstrip("/")
        path = nearest if nearest in self.variables else self.find(name)
        if not path or not (counter := self.variables[path]).is_numeric:
            return None
        values = np.ravel(counter.encoding.decode(counter.read()))
        return int(values[0]) if values.size == 1 and values[0].is_integer() else None

    def times_along(self, name: str, axis: int | None) -> RawVariable | None:
        """Return the variable that holds the times along one axis of the variable `name`, if any does.

        With no `axis`, it is a scalar time. Times such as `forecast_reference_time` are passed over.
        """
        own = self.variables[name]
        along = {} if axis is None else {own.dimensions[axis]: own.shape[axis]}
        ranked = []
        for path, each in self.variables.items():
            if each.dimensions != tuple(along) or each.sizes != along or not each.is_numeric:
                continue
            short, said = _own_name(path), {key: str(value) for key, value in each.attributes.items()}
            if said.get("standard_name", "time") != "time" or not f"{name}/".startswith(_group(path)):
                continue
            rank = (
                short in along and names_time(short, said),
                "standard_name" in said or said.get("axis") == "T" or short.lower() == "time",
                bool(along) and short.lower().endswith("time") and names_time(short, said),
            )
            if any(rank):
                ranked.append((rank, len(_group(path)), path))
        return self.variables[max(ranked)[-1]] if ranked else None

    def _in_order_of_time(self, name: str, axis: int) -> Sequence[int]:
        """Return the indices of a variable's records from the earliest on, or else in the file's order."""
        size = self.variables[name].shape[axis]
        if size > 1 and (variable := self.times_along(name, axis)):
            times = variable.encoding.decode(variable.read())
            if np.isfinite(times).all():
                return np.argsort(times, kind="stable").tolist()
        return range(size)

    def _record(self, cut: DimensionCut, name: str, axis: int) -> int:
        """Return the index of the record that `grid.select` chooses along one axis of a variable.

        A negative index counts back from the latest time. That need not be the file's last record, since a
        model may write over its oldest one, as ROMS does.
        """
        assert cut.index is not None
        size = self.variables[name].shape[axis]
        index, where = cut.index, f"grid.select.{cut.dimension}: {self.path}"
        lowest, hint = -size, ""
        if cut.counter:
            if (count := self._counter(cut.counter, name)) is None:
                raise EnkfError(
                    f"{where} has no variable '{cut.counter}' that holds one whole number. Name one."
                )
            index, lowest = index + count, 0
            hint = f" If '{cut.counter}' counts from 1, write '{cut.counter} - 1'."
        if not lowest <= index < size:
            raise EnkfError(
                f"{where} has records 0 to {size - 1} along it, and record {index} is asked for.{hint}"
            )
        return index if index >= 0 else self._in_order_of_time(name, axis)[index]

    def state_parts(self, name: str, dimensions: Sequence[str], cuts: Sequence[DimensionCut]) -> Parts:
        """Return the part of a variable that is state. `dimensions` are the config's names for its own."""
        parts: Parts = {}
        for axis, (dimension, size) in enumerate(zip(dimensions, self.variables[name].shape, strict=True)):
            cut = next((cut for cut in cuts if cut.dimension == dimension), DimensionCut(dimension))
            if cut.index is not None:
                parts[dimension] = self._record(cut, name, axis)
            elif any(cut.ghosts) and sum(cut.ghosts) >= size:
                raise EnkfError(
                    f"grid.ghost_cells.{dimension}: '{_own_name(name)}' has only {size} cells along it. Give"
                    " fewer."
                )
            else:
                parts[dimension] = range(cut.ghosts[0], size - cut.ghosts[1])
        return parts

    def _entry(
        self, path: str, name: str, dimensions: Sequence[str], cuts: Sequence[DimensionCut]
    ) -> tuple[FileVariable, dict[str, int]]:
        """Return the catalogue's entry for the variable at `path`, and its sizes after the cuts."""
        variable, parts = self.variables[path], self.state_parts(path, dimensions, cuts)
        sizes = {dimension: len(part) for dimension, part in parts.items() if isinstance(part, range)}
        read = cache(partial(_decoded, variable, as_key(parts)))
        return FileVariable(name, tuple(sizes), dict(variable.attributes), read), sizes

    def _text_entry(self, path: str, cuts: Sequence[DimensionCut], along: Collection[str]) -> FileVariable:
        """Return the entry of an array of text, given the dimensions that numbers run `along`.

        Characters spell words along their last dimension, unless that is one of those.
        """
        variable = self.variables[path]
        parts = self.state_parts(path, variable.dimensions, cuts)
        dimensions = [dimension for dimension, part in parts.items() if isinstance(part, range)]
        if variable.dtype == "S1" and variable.dimensions[-1] not in along:
            dimensions = dimensions[:-1]
        read = cache(partial(_words, variable, as_key(parts), len(dimensions)))
        return FileVariable(_own_name(path), tuple(dimensions), dict(variable.attributes), read)

    def catalogue(self, cuts: Sequence[DimensionCut] = (), group: str = "") -> Catalogue:
        """List the variables by their own names, without their groups and with the `cuts` made.

        Where names repeat, `group` and the groups above it win, as in CF's search by proximity.
        """
        nearest = [group]
        while nearest[-1]:
            nearest.append(_group(nearest[-1]))
        declared = {_own_name(d): d for scope in nearest[::-1] for d in self.dimensions if _group(d) == scope}
        lengths = {name: self.dimensions[path] for name, path in declared.items()}
        entries: dict[str, FileVariable] = {}
        sizes = dict(lengths)
        near = [path for scope in nearest for path in self.variables if _group(path) == scope]
        for path in dict.fromkeys([*near, *self.variables]):
            name, each = _own_name(path), self.variables[path]
            # A scalar of any type may carry attributes that matter, as a grid mapping does.
            usable = each.is_numeric or not each.dimensions
            if not usable or name in entries or len(each.sizes) < len(each.dimensions):
                continue
            if all(lengths.setdefault(dimension, size) == size for dimension, size in each.sizes.items()):
                entries[name], after_cuts = self._entry(path, name, each.dimensions, cuts)
                sizes |= after_cuts
        unlimited = frozenset(name for name, path in declared.items() if path in self.unlimited)
        along = {dimension for entry in entries.values() for dimension in entry.dimensions}
        texts = {
            _own_name(path): self._text_entry(path, cuts, along)
            for path in reversed(near)
            if (each := self.variables[path]).is_text
            and along.intersection(each.dimensions)
            and all(lengths.get(dimension, size) == size for dimension, size in each.sizes.items())
        }
        return Catalogue(self.path, sizes, unlimited, entries, texts)

    def state_catalogue(
        self, stored: VariableInFile, cuts: Sequence[DimensionCut], grid_file: "Header | None"
    ) -> Catalogue:
        """List one state variable, under the config's name for it, with all that can say where it lies."""
        in_file = self.variables[stored.name].dimensions
        dimensions = stored.dimensions or in_file
        own = self.catalogue(cuts, _group(stored.name))
        entry, sizes = self._entry(stored.name, stored.variable, dimensions, cuts)
        new_names = dict(zip(in_file, dimensions, strict=True))

        def is_shared(dimension: str) -> bool:
            size = own.sizes[dimension]
            return new_names.get(dimension, dimension) == dimension and sizes.get(dimension, size) == size

        entries = {name: each for name, each in own.entries.items() if all(map(is_shared, each.dimensions))}
        unlimited = frozenset(new_names.get(dimension, dimension) for dimension in own.unlimited)
        texts = {
            name: each
            for name, each in own.texts.items()
            if all(d in own.sizes and is_shared(d) for d in each.dimensions)
        }
        found = Catalogue(self.path, own.sizes | sizes, unlimited, entries, texts)
        if grid_file:
            found, entry = _with_grid_file(found, entry, grid_file, cuts)
        return replace(found, entries=found.entries | {stored.variable: entry})


def _decoded(variable: RawVariable, key: Any) -> np.ndarray:
    """Read values, in the file's own type if that loses nothing, since coordinates are written again."""
    raw = variable.read(key)
    values = variable.encoding.decode(raw)
    return raw if np.array_equal(raw, values) else values


def _words(variable: RawVariable, key: Any, dimensions: int) -> np.ndarray:
    """Read text as an array of words that has so many dimensions. Bytes are UTF-8, or else Latin-1."""
    raw = variable.read(key)
    if raw.ndim > dimensions:
        raw = np.ascontiguousarray(raw).view(f"S{raw.shape[-1]}")[..., 0]

    def decoded(word: Any) -> str:
        try:
            return word.decode() if isinstance(word, bytes) else str(word)
        except UnicodeDecodeError:
            return word.decode("latin-1")

    words = [decoded(word).partition("\0")[0].strip() for word in raw.ravel().tolist()]
    return np.array(words, str).reshape(raw.shape)


def _with_grid_file(
    own: Catalogue, entry: FileVariable, grid_file: Header, cuts: Sequence[DimensionCut]
) -> tuple[Catalogue, FileVariable]:
    """Add what `grid.file` holds to a member's catalogue, and to the `entry` of a state variable."""
    sizes = {dimension: own.sizes[dimension] for dimension in entry.dimensions}
    lengths = {name: size for each in grid_file.variables.values() for name, size in each.sizes.items()}
    # A grid file may have the ghost cells or lack them.
    ghosts = [cut for cut in cuts if cut.index is None and cut.dimension in sizes]
    other = grid_file.catalogue(
        [cut for cut in ghosts if lengths.get(cut.dimension) == sizes[cut.dimension] + sum(cut.ghosts)]
    )
    clashing = {d for d, size in other.sizes.items() if own.sizes.get(d, size) != size}
    if wrong := [d for d in sizes if d in clashing and not is_time(other, d)]:
        raise EnkfError(
            f"grid.file: '{wrong[0]}' has {other.sizes[wrong[0]]} points in {other.path}, and"
            f" {sizes[wrong[0]]} in {own.path}. Check the file, state.{entry.name}.dimensions and"
            " grid.ghost_cells."
        )
    if namesake := other.entries.get(entry.name):
        entry = replace(entry, attributes=describe(namesake) | entry.attributes)
    fitting = {name: each for name, each in other.entries.items() if not clashing & set(each.dimensions)}
    unlimited = own.unlimited | (other.unlimited - set(own.sizes))
    texts = {name: each for name, each in other.texts.items() if set(each.dimensions) <= set(sizes)}
    entries, texts = own.entries | fitting, own.texts | texts
    return Catalogue(own.path, other.sizes | own.sizes, unlimited, entries, texts), entry
