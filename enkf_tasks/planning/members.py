"""Reading the user's member files for the first time: what they hold, and whether they agree."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import netCDF4
import numpy as np

from enkf_tasks.config.schema import Config
from enkf_tasks.config.state import GridConfig
from enkf_tasks.ensemble.catalogue import state_catalogue
from enkf_tasks.ensemble.encoding import open_input
from enkf_tasks.ensemble.selection import find_variable, walk
from enkf_tasks.errors import EnkfError, Problems, suggest
from enkf_tasks.grids.detection import read_grid
from enkf_tasks.grids.grid import Axis
from enkf_tasks.grids.matching import difference
from enkf_tasks.grids.mesh_detection import with_coordinates
from enkf_tasks.grids.metadata import Catalogue, describe, is_time
from enkf_tasks.grids.variable import Variable
from enkf_tasks.plan import Cut, Mask, MemberFile, Stored
from enkf_tasks.planning.grouping import may_hold_state

MEMBER_NAMES = r"(n_?)?(members?|mem|ens|ensemble|ens(emble)?_?members?|member_id|reali[sz]ations?|number)"


def _cuts(grid: GridConfig) -> tuple[Cut, ...]:
    cuts = [Cut(dimension, sides) for dimension, sides in grid.ghost_cells.items()]
    for dimension, given in grid.select.items():
        if not (match := re.fullmatch(r"\s*([A-Za-z_/][\w/]*)?\s*([-+]?)\s*([0-9]*)\s*", str(given))) or not (
            match[1] or match[3]
        ):
            raise EnkfError(
                f"grid.select.{dimension}: '{given}' is not a number or a variable, as in 'now - 1'."
            )
        cuts.append(Cut(dimension, index=int(match[2] + (match[3] or "0")), counter=match[1]))
    return tuple(cuts)


def _member_dimension(catalogues: dict[str, Catalogue]) -> str | None:
    for name, file in catalogues.items():
        for dimension in file.entries[name].dimensions:
            attributes = describe(file.entries[dimension]) if dimension in file.entries else {}
            if (
                re.fullmatch(MEMBER_NAMES, dimension.lower())
                or attributes.get("standard_name") == "realization"
            ):
                for other, each in catalogues.items():
                    if (
                        dimension not in each.entries[other].dimensions
                        or each.sizes[dimension] != file.sizes[dimension]
                    ):
                        raise EnkfError(
                            f"state: '{other}' in {each.path} has no '{dimension}' dimension like that of"
                            f" '{name}'. Remove it from the state, or give each member its own."
                        )
                return dimension
    return None


class MemberReader:
    """Reads members by the config's `state` and `grid`. The first one that it reads sets the variables."""

    def __init__(self, config: Config, grid_file: Path | None) -> None:
        self._state, self._grid, self._grid_file = dict(sorted(config.state.items())), config.grid, grid_file
        self._cuts = _cuts(config.grid)
        self._land: dict[str, Mask] = {}
        self._first: Sequence[Path] = ()
        self.names = {variable: each.name or variable for variable, each in self._state.items()}
        self.variables: list[Variable] = []
        self.whole: list[str] = []
        """The variables that are stored as plain integers."""
        self.masks: dict[str, str] = {}
        """For variables with no `mask` or `land`, a variable on their grid that is named like a mask."""

    def _stored(self, variable: str, datasets: dict[int, netCDF4.Dataset]) -> Stored:
        part, name = next(
            (part, name)
            for part, each in datasets.items()
            if (name := find_variable(each, self.names[variable]))
        )
        found, given = datasets[part][name], tuple(self._state[variable].dimensions)
        what = f"'{name}' in {datasets[part].filepath()}"
        if not (isinstance(found.dtype, np.dtype) and found.dtype.kind in "iuf"):
            raise EnkfError(f"state: {what} is not numeric. Remove it from the state.")
        unnamed = (
            any(d.startswith("phony_dim_") for d in found.dimensions)
            or len(set(found.dimensions)) < found.ndim
        )
        if len(given) != found.ndim and (given or unnamed):
            raise EnkfError(
                f"state.{variable}.dimensions: {what} has the shape {found.shape}. Give {found.ndim} names"
                " for its dimensions, in that order."
            )
        return Stored(variable, name, part, given or None, units=str(getattr(found, "units", "")))

    def _mask(
        self, stored: Stored, own: netCDF4.Dataset, grid_file: netCDF4.Dataset | None, file: Catalogue
    ) -> Mask | None:
        config, variable = self._state[stored.variable], own[stored.name]
        dimensions = stored.dimensions or variable.dimensions
        if config.land is not None:
            # The first member's, so that a value which a wet cell takes by chance makes no land in another.
            return self._land.setdefault(
                stored.variable, Mask(stored.name, dimensions, own.filepath(), config.land)
            )
        if not config.mask:
            return None
        name, key = config.mask.removeprefix("not ").strip(), f"state.{stored.variable}.mask"
        holders = [each for each in (own, grid_file) if each]
        for dataset in holders:
            if path := find_variable(dataset, name):
                mask = dataset[path]
                renamed = dict(zip(variable.dimensions, dimensions, strict=True)) if dataset is own else {}
                names = tuple(renamed.get(d, d) for d in mask.dimensions)
                sizes = {d: file.sizes[d] for d in file.entries[stored.variable].dimensions}
                whole = dict(zip(dimensions, variable.shape, strict=True))
                for d, size in zip(names, mask.shape, strict=True):
                    spare = d not in sizes and size > 0 and (size == 1 or is_time(file, d))
                    if not spare and size not in (sizes.get(d), whole.get(d)):
                        raise EnkfError(
                            f"{key}: '{name}' in {dataset.filepath()} has the dimension '{d}' of size {size},"
                            f" and '{stored.variable}' has {sizes}. Name a mask on its grid."
                        )
                return Mask(
                    path, names, None if dataset is own else dataset.filepath(), inverted=name != config.mask
                )
        known = [path for dataset in holders for path, _ in walk(dataset)]
        raise EnkfError(
            f"{key}: neither {own.filepath()} nor a grid.file has '{name}'. {suggest(name, known)}"
        )

    def read(self, paths: Sequence[Path]) -> MemberFile:
        with ExitStack() as stack:
            datasets = {
                part: stack.enter_context(open_input(str(path), mapped=True))
                for part, path in enumerate(paths)
                if may_hold_state(path)
            }
            grid_file = (
                stack.enter_context(open_input(str(self._grid_file), mapped=True))
                if self._grid_file
                else None
            )
            problems, found, catalogues = Problems(), {}, {}
            for name in self._state:
                with problems.gathering():
                    stored = found[name] = self._stored(name, datasets)
                    file = state_catalogue(datasets[stored.part], stored, self._cuts, grid_file)
                    catalogues[name] = with_coordinates(
                        file, name, stored.name, self._state[name].coordinates
                    )
            problems.raise_any()
            member = _member_dimension(catalogues)
            if not self.variables:
                self._check_used(found, datasets, grid_file)
                self.variables, self._first = self._describe(found, datasets, catalogues, member), paths
            compared = set()
            for variable in self.variables:
                name, stored = variable.name, found[variable.name]
                with problems.gathering():
                    # Coordinates can be large, so those that variables share are compared once.
                    file = catalogues[name]
                    form = (
                        variable.grid,
                        stored.part,
                        *((d, file.sizes[d]) for d in file.entries[name].dimensions),
                    )
                    if paths is not self._first and form not in compared:
                        compared.add(form)
                        self._compare(variable, catalogues[name], member)
                    mask = self._mask(stored, datasets[stored.part], grid_file, catalogues[name])
                    found[name] = replace(stored, mask=mask)
            problems.raise_any()
            count = next(iter(catalogues.values())).sizes[member] if member else 1
        return MemberFile("", count, member, (), tuple(found.values()), self._cuts).at(paths)

    def _compare(self, variable: Variable, file: Catalogue, member: str | None) -> None:
        if problem := difference(variable.grid, read_grid(file, variable.name, member, [])):
            raise EnkfError(
                f"{file.path} is on another grid than the first member: '{variable.name}' has {problem}. "
                "All members must share one grid."
            )

    def _check_used(
        self,
        found: dict[str, Stored],
        datasets: dict[int, netCDF4.Dataset],
        grid_file: netCDF4.Dataset | None,
    ) -> None:
        known = {
            d for each in found.values() for d in each.dimensions or datasets[each.part][each.name].dimensions
        }
        problems = Problems()
        for cut in (cut for cut in self._cuts if cut.dimension not in known):
            key = "ghost_cells" if cut.index is None else "select"
            problems.add(
                f"grid.{key}: the state has no dimension '{cut.dimension}'."
                f" {suggest(cut.dimension, sorted(known))}"
            )
        if grid_file and not known & (theirs := {d for _, each in walk(grid_file) for d in each.dimensions}):
            problems.add(
                f"grid.file would have no effect: its dimensions ({', '.join(sorted(theirs))}) are not those"
                f" of the state ({', '.join(sorted(known))}). Give each state variable's `dimensions` by the"
                " grid file's names."
            )
        problems.raise_any()

    def _describe(
        self,
        found: dict[str, Stored],
        datasets: dict[int, netCDF4.Dataset],
        catalogues: dict[str, Catalogue],
        member: str | None,
    ) -> list[Variable]:
        """Packed and integer variables are kept as floating point."""
        variables: list[Variable] = []
        problems = Problems()
        for name, file in catalogues.items():
            with problems.gathering():
                grid = read_grid(file, name, member, self._grid.periodic)
                same = (v.grid for v in variables if v.grid.dimensions == grid.dimensions)
                grid = next(
                    (
                        each
                        for each in same
                        if bool(each.terrain) == bool(grid.terrain) and not difference(each, grid)
                    ),
                    grid,
                )
                stored, config = datasets[found[name].part][found[name].name].dtype, self._state[name]
                dtype = "f4" if stored.itemsize < 4 or stored.str[1:] == "f4" else "f8"
                attributes = {
                    k: v for k, v in describe(file.entries[name]).items() if k not in ("axis", "positive")
                }
                attributes |= {"units": config.units} if config.units else {}
                spans = [
                    n
                    for n, e in file.entries.items()
                    if e.dimensions and set(e.dimensions) <= set(grid.dimensions)
                ]
                if (masks := [n for n in spans if "mask" in n.lower()]) and not config.given("mask", "land"):
                    self.masks[name] = masks[0]
                if stored.kind != "f" and "scale_factor" not in file.entries[name].attributes:
                    self.whole.append(name)
                variables.append(Variable(name, grid, dtype, attributes, config.bounds))
        problems.raise_any()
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
