"""Reading the user's member files for the first time: what they hold, and whether they agree."""

import re
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from enkf_tasks.config.schema import Config
from enkf_tasks.config.state import GridConfig
from enkf_tasks.ensemble import format_of, read_header, recognise
from enkf_tasks.ensemble.header import Header, RawVariable
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.grids.detection import read_grid
from enkf_tasks.grids.grid import VERTICAL, Axis, Grid
from enkf_tasks.grids.matching import difference
from enkf_tasks.grids.mesh_detection import with_coordinates
from enkf_tasks.grids.metadata import Catalogue, describe, is_time, listed, with_attributes
from enkf_tasks.grids.subgrid import with_areas
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import DimensionCut, FileFormat, Mask, MemberFile, VariableInFile
from enkf_tasks.planning.member_times import stated_time
from enkf_tasks.units import convert, is_salinity, is_unit

MEMBER_NAMES = r"(n_?)?(members?|mem|ens|ensemble|ens(emble)?_?members?|member_id|reali[sz]ations?|number)"
"""The names by which a dimension is taken to run over members."""

# A value of `grid.select` is a variable, a signed number, or both.
_RECORD = re.compile(r"\s*(?P<counter>[A-Za-z_/][\w/]*)?\s*(?P<sign>[-+]?)\s*(?P<number>[0-9]*)\s*")


def _cuts(grid: GridConfig) -> tuple[DimensionCut, ...]:
    cuts = [DimensionCut(dimension, sides) for dimension, sides in grid.ghost_cells.items()]
    for dimension, given in grid.select.items():
        match = _RECORD.fullmatch(str(given))
        if not match or not (match["counter"] or match["number"]):
            raise EnkfError(
                f"grid.select.{dimension}: '{given}' is not a number or a variable, as in 'now - 1'."
            )
        index = int(match["sign"] + (match["number"] or "0"))
        cuts.append(DimensionCut(dimension, index=index, counter=match["counter"]))
    return tuple(cuts)


@dataclass(frozen=True)
class _Found:
    """A state variable in the open files of one member."""

    stored: VariableInFile
    header: Header
    catalogue: Catalogue

    @property
    def in_file(self) -> RawVariable:
        return self.header.variables[self.stored.name]

    @property
    def dimensions(self) -> tuple[str, ...]:
        """All its dimensions, by the config's names if it gives any."""
        return self.stored.dimensions or self.in_file.dimensions

    @property
    def sizes(self) -> dict[str, int]:
        """The sizes of the part that is state, without ghost cells and other records."""
        return {d: self.catalogue.sizes[d] for d in self.catalogue.entries[self.stored.variable].dimensions}


def _runs_over_members(catalogue: Catalogue, dimension: str) -> bool:
    attributes = describe(catalogue.entries[dimension]) if dimension in catalogue.entries else {}
    named = re.fullmatch(MEMBER_NAMES, dimension.lower())
    return bool(named) or attributes.get("standard_name") == "realization"


def _member_dimension(found: Mapping[str, _Found]) -> str | None:
    """Return the dimension along which the files hold several members, if there is one."""
    for name, first in found.items():
        for dimension in (d for d in first.sizes if _runs_over_members(first.catalogue, d)):
            for other, each in found.items():
                if each.sizes.get(dimension) != first.sizes[dimension]:
                    raise EnkfError(
                        f"state: '{other}' in {each.header.path} has no '{dimension}' dimension like that of"
                        f" '{name}'. Remove it from the state, or give each member its own."
                    )
            return dimension
    return None


def _shared(grid: Grid, variables: Sequence[Variable]) -> Grid:
    """Return an equal grid that one of the variables has already, or else this one."""
    for other in (variable.grid for variable in variables):
        alike = other.dimensions == grid.dimensions and bool(other.terrain) == bool(grid.terrain)
        if alike and not difference(other, grid):
            ours, theirs = (each.mesh.areas if each.mesh else None for each in (grid, other))
            if ours is theirs or np.array_equal(np.asarray(ours), np.asarray(theirs)):
                return other
    return grid


def _same_scale(units: str, other: str) -> bool:
    """Tell whether two known units are only spelt differently."""
    try:
        return np.allclose(convert(np.arange(2.0), units, other), [0, 1], rtol=1e-6, atol=1e-9)
    except ValueError:
        return False


class MemberReader:
    """Reads members by the config's `state` and `grid`. The first one that it reads sets the variables.

    Unless it is `strict`, the files need not have all of `grid.coordinates`. `formats` has the format of
    each file that does not show its own.
    """

    def __init__(
        self, config: Config, grid_file: Path | None, formats: Mapping[Path, FileFormat], strict: bool = True
    ) -> None:
        self.formats = formats
        self._state, self._grid, self._grid_file = dict(sorted(config.state.items())), config.grid, grid_file
        self._cuts = _cuts(config.grid)
        self._strict = strict
        self._attributes = {
            n: each.model_dump(exclude_none=True) for n, each in config.grid.coordinates.items()
        }
        self._masks_by_value: dict[str, Mask] = {}
        self._first_units: dict[str, tuple[str, str]] = {}
        self.notes: list[str] = []
        """What was guessed about the grids and the units."""
        self.times: dict[int, dict[str, str]] = {}
        """For each of the files that make up a member, the times that those read so far state, by path."""
        self.names = {variable: each.name or variable for variable, each in self._state.items()}
        """The files' name for each state variable."""
        self.variables: list[Variable] = []
        self.integers: list[str] = []
        """The variables that are stored as integers, with no scale factor."""
        self.unused_masks: dict[str, str] = {}
        """For variables with no `mask` or `land`, a variable on their grid that is named like a mask."""

    def read(self, paths: Sequence[Path]) -> MemberFile:
        """Check the files that make up one member, or one set of members, and return where the state lies."""
        with ExitStack() as stack:
            headers = {
                part: stack.enter_context(read_header(path, self.formats.get(path)))
                for part, path in enumerate(paths)
                if path in self.formats or recognise(path)
            }
            grid_file = None
            if self._grid_file:
                grid_format = format_of(self._grid_file, self.formats.get(self._grid_file))
                grid_file = stack.enter_context(grid_format.describe(str(self._grid_file)))
            problems, found = Problems(), {}
            for name in self._state:
                with problems.gathering():
                    found[name] = self._find(name, headers, grid_file)
            problems.raise_any()
            member, is_first = _member_dimension(found), not self.variables
            if is_first:
                self._check_grid_keys(found, grid_file)
                self.variables = self._variables(found, member)
            stored, compared = {}, set()
            for variable in self.variables:
                each = found[variable.name]
                with problems.gathering():
                    # Coordinates can be large, so those that variables share are compared once.
                    form = (variable.grid, each.stored.part, *each.sizes.items())
                    if not is_first and form not in compared:
                        compared.add(form)
                        _check_same_grid(variable, each.catalogue, member)
                    self._check_units(variable, each)
                    stored[variable.name] = replace(each.stored, mask=self._mask(each, grid_file))
            problems.raise_any()
            for part, each in {each.stored.part: each for each in found.values()}.items():
                if time := self._time(each):
                    self.times.setdefault(part, {})[each.header.path] = time
            count = next(iter(found.values())).sizes[member] if member else 1
        formats = tuple(map(self.formats.get, paths))
        layout = MemberFile("", count, member, (), tuple(stored[name] for name in found), self._cuts)
        return replace(layout, formats=formats if any(formats) else ()).at(paths)

    def _find(self, variable: str, headers: Mapping[int, Header], grid_file: Header | None) -> _Found:
        part, name = next(
            (part, name) for part, each in headers.items() if (name := each.find(self.names[variable]))
        )
        header, config = headers[part], self._state[variable]
        in_file, given = header.variables[name], tuple(config.dimensions)
        if not in_file.is_numeric:
            raise EnkfError(f"state: '{name}' in {header.path} is not numeric. Remove it from the state.")
        if len(given) != len(in_file.shape) and (given or in_file.needs_names):
            raise EnkfError(
                f"state.{variable}.dimensions: '{name}' in {header.path} has the shape {in_file.shape}. Give"
                f" {len(in_file.shape)} names for its dimensions, in that order."
            )
        stored = VariableInFile(
            variable, name, part, given or None, units=str(in_file.attributes.get("units", ""))
        )
        catalogue = with_attributes(header.state_catalogue(stored, self._cuts, grid_file), self._attributes)
        return _Found(stored, header, with_coordinates(catalogue, variable, name, config.coordinates))

    def _time(self, found: _Found) -> str | None:
        """Return the time that a member's own file states. That of `grid.file` must not stand in for it."""
        if not (self._grid_file or found.stored.dimensions):
            return stated_time(found.header, found.catalogue, found.stored.variable)
        group, _, name = found.stored.name.rpartition("/")
        return stated_time(found.header, found.header.catalogue(self._cuts, group), name)

    def _check_units(self, variable: Variable, found: _Found) -> None:
        """Refuse units other than those of the first file that states any, unless the config gives them."""
        name, units, path = variable.name, found.stored.units.strip(), found.header.path
        if not units or self._state[name].units:
            return
        first, where = self._first_units.setdefault(name, (units, path))
        if units == first or _same_scale(units, first):
            return
        about = f"{name} {variable.attributes} {units} {first}"
        if is_salinity(units) and is_salinity(first) and re.search(r"(?i)sal|psu|pss", about):
            return
        problem = f"'{name}' is in '{units}' in {path}, but in '{first}' in {where}."
        way_out = f"if only the attribute differs, set state.{name}.units."
        if is_unit(units) and is_unit(first):
            raise EnkfError(f"{problem} Convert the file; or, {way_out}")
        if not any(note.startswith(f"'{name}' is in '{units}'") for note in self.notes):
            self.notes.append(f"{problem} The values are used as they are; {way_out}")

    def _mask(self, found: _Found, grid_file: Header | None) -> Mask | None:
        """Return the mask that the config's `mask` or `land` gives a variable."""
        variable, own = found.stored.variable, found.header
        config = self._state[variable]
        if config.land is not None:
            # All use the first member's, so that an active cell which has that value by chance stays active.
            described = self.formats.get(Path(own.path))
            mask = Mask(found.stored.name, found.dimensions, own.path, config.land, format=described)
            return self._masks_by_value.setdefault(variable, mask)
        if not config.mask:
            return None
        name, key = config.mask.removeprefix("not ").strip(), f"state.{variable}.mask"
        holders = [each for each in (own, grid_file) if each]
        for header in holders:
            if path := header.find(name):
                break
        else:
            known = [path for header in holders for path in header.variables]
            raise EnkfError(f"{key}: neither {own.path} nor a grid.file has '{name}'. {suggest(name, known)}")
        renamed = dict(zip(found.in_file.dimensions, found.dimensions, strict=True)) if header is own else {}
        dimensions = tuple(renamed.get(d, d) for d in header.variables[path].dimensions)
        sizes, uncut = found.sizes, dict(zip(found.dimensions, found.in_file.shape, strict=True))
        for d, size in zip(dimensions, header.variables[path].shape, strict=True):
            spare = d not in sizes and size > 0 and (size == 1 or is_time(found.catalogue, d))
            if not spare and size not in (sizes.get(d), uncut.get(d)):
                raise EnkfError(
                    f"{key}: '{name}' in {header.path} has the dimension '{d}' of size {size}, and"
                    f" '{variable}' has {sizes}. Name a mask on its grid."
                )
        mask = Mask(path, dimensions, inverted=name != config.mask)
        if header is own:
            return mask
        return replace(mask, path=header.path, format=self.formats.get(Path(header.path)))

    def _check_grid_keys(self, found: Mapping[str, _Found], grid_file: Header | None) -> None:
        """Refuse a `grid.ghost_cells`, `grid.select` or `grid.file` that fits no dimension of the state."""
        known, problems = {d for each in found.values() for d in each.dimensions}, Problems()
        for cut in (cut for cut in self._cuts if cut.dimension not in known):
            key = "ghost_cells" if cut.index is None else "select"
            problems.add(
                f"grid.{key}: the state has no dimension '{cut.dimension}'."
                f" {suggest(cut.dimension, sorted(known))}"
            )
        if grid_file:
            theirs = {d for each in grid_file.variables.values() for d in each.dimensions}
            if not known & theirs:
                problems.add(
                    f"grid.file would have no effect: its dimensions ({', '.join(sorted(theirs))}) are not"
                    f" those of the state ({', '.join(sorted(known))}). Give each state variable's"
                    " `dimensions` by the grid file's names."
                )
        problems.raise_any()

    def _check_coordinates(self, found: Mapping[str, _Found], variables: Sequence[Variable]) -> None:
        """Refuse an entry of `grid.coordinates` that describes no coordinate of the state."""
        known = {name for each in found.values() for name in each.catalogue.entries} - set(found)
        for name, given in self._attributes.items():
            key = f"grid.coordinates.{name}"
            if name not in known:
                raise EnkfError(
                    f"{key}: neither the members nor a grid.file has such a coordinate."
                    f" {suggest(name, sorted(known))}"
                )
            if not any(_is_coordinate(name, given, v.grid, found[v.name].catalogue) for v in variables):
                raise EnkfError(
                    f"{key} would have no effect: '{name}' is no{' vertical' if 'positive' in given else ''}"
                    " coordinate of a state variable. Remove it, or name a horizontal pair in the variable's"
                    " `coordinates`."
                )

    def _variable(self, found: _Found, grid: Grid) -> Variable:
        """Return a state variable. One that is stored packed or as integers is held as floating point."""
        name, entries, stored = found.stored.variable, found.catalogue.entries, found.in_file.dtype
        config = self._state[name]
        attributes = {k: v for k, v in describe(entries[name]).items() if k not in ("axis", "positive")}
        if config.units:
            attributes["units"] = config.units
        if config.standard_name:
            attributes["standard_name"] = config.standard_name
        on_grid = (
            n for n, e in entries.items() if e.dimensions and set(e.dimensions) <= set(grid.dimensions)
        )
        if (masks := [n for n in on_grid if "mask" in n.lower()]) and not config.given("mask", "land"):
            self.unused_masks[name] = masks[0]
        if stored.kind != "f" and "scale_factor" not in entries[name].attributes:
            self.integers.append(name)
        dtype = "f4" if stored.itemsize < 4 or stored.str[1:] == "f4" else "f8"
        return Variable(name, grid, dtype, attributes, config.bounds)

    def _variables(self, found: Mapping[str, _Found], member: str | None) -> list[Variable]:
        """Return the state variables with their grids, which must agree on the dimensions they share."""
        variables: list[Variable] = []
        problems = Problems()
        for name, each in found.items():
            with problems.gathering():
                grid = read_grid(each.catalogue, name, member, self._grid.periodic, self.notes)
                grid = with_areas(each.catalogue, name, grid, member, self._state[name].area, self.notes)
                variables.append(self._variable(each, _shared(grid, variables)))
        problems.raise_any()
        if self._strict:
            self._check_coordinates(found, variables)
        axes: dict[str, Axis] = {}
        for variable in variables:
            for axis in variable.grid.axes:
                if not np.array_equal(axes.setdefault(axis.name, axis).values, axis.values):
                    problems.add(
                        f"state: the dimension '{axis.name}' of '{variable.name}' is not the same as that of"
                        f" another variable. Give it a name of its own in state.{variable.name}.dimensions."
                    )
        known = [word for axis in axes.values() for word in (axis.name, axis.role)]
        for name in (name for name in self._grid.periodic if name not in known):
            problems.add(f"grid.periodic: the state has no axis '{name}'. {suggest(name, known)}")
        problems.raise_any()
        return variables


def _is_coordinate(name: str, given: Mapping[str, str], grid: Grid, catalogue: Catalogue) -> bool:
    """Tell whether a variable of the files, with the attributes that are `given`, places a grid's cells."""
    entry = catalogue.entries.get(name)
    if entry is None:
        return False
    along = [axis for axis in grid.axes if axis.name in entry.dimensions]
    on_levels = any(axis.role == VERTICAL for axis in along)
    for axis in along:
        if axis.coordinate is not None and len(along) == 1 and (on_levels or "positive" not in given):
            values = entry.read().ravel()
            as_given = np.degrees(values) if axis.spherical and "rad" in given.get("units", "") else values
            if values.size == axis.size and np.allclose(as_given, axis.coordinate):
                return True
    if "positive" in given:
        return on_levels and len(along) > 1 and bool(grid.terrain)
    # Positions that were worked out are named after their source, and a terrain has several terms.
    in_mesh = grid.mesh and any(each == name or each.startswith(f"{name}_") for each in grid.mesh.names)
    in_formula = any(name in listed(each, "formula_terms") for each in catalogue.entries.values())
    return bool(in_mesh or (grid.terrain and (on_levels or in_formula)))


def _check_same_grid(variable: Variable, catalogue: Catalogue, member: str | None) -> None:
    if problem := difference(variable.grid, read_grid(catalogue, variable.name, member, [])):
        raise EnkfError(
            f"{catalogue.path} is on another grid than the first member: '{variable.name}' has {problem}. "
            "All members must share one grid."
        )
