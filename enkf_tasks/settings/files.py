"""Where members lie, and where the first ones come from."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from enkf_tasks.clock import Duration
from enkf_tasks.settings.fields import RandomField


@dataclass(frozen=True)
class Cut:
    """The part of a dimension that is state: all but its ghost cells, or one record.

    The record is `index`, to which the value of the file's variable `counter` is added if one is named.
    """

    dimension: str
    ghosts: tuple[int, ...] = (0, 0)
    index: int | None = None
    counter: str | None = None


@dataclass(frozen=True)
class Mask:
    """Land is where the variable `name` is `land` or missing; or, if `inverted`, everywhere else.

    Without a `path`, each member has its own.
    """

    name: str
    dimensions: tuple[str, ...]
    path: str | None = None
    land: float = 0.0
    inverted: bool = False


@dataclass(frozen=True)
class Stored:
    """Where a member keeps a variable: in which of its files, by what path, in which stated units."""

    variable: str
    name: str
    part: int = 0
    dimensions: tuple[str, ...] | None = None
    mask: Mask | None = None
    units: str = ""


@dataclass(frozen=True)
class MemberFile:
    """A file that holds one member, or `count` of them along `dimension`.

    A user's state may go on in `others`. Variables that `stored` does not list lie in `path`, by their name.
    """

    path: str
    count: int = 1
    dimension: str | None = None
    others: tuple[str, ...] = ()
    stored: tuple[Stored, ...] = ()
    cuts: tuple[Cut, ...] = ()

    @property
    def paths(self) -> tuple[str, ...]:
        return (self.path, *self.others)

    def at(self, paths: Iterable[object]) -> "MemberFile":
        """The same layout in other files."""
        path, *others = map(str, paths)
        return replace(self, path=path, others=tuple(others))

    def moved(self, paths: Mapping[str, str]) -> "MemberFile":
        """With new paths for its files, and for any other member's file that gives it a mask."""
        stored = (
            (
                replace(each, mask=replace(each.mask, path=paths[each.mask.path]))
                if each.mask and each.mask.path and each.mask.path in paths
                else each
            )
            for each in self.stored
        )
        return replace(self.at(paths[path] for path in self.paths), stored=tuple(stored))

    def unmasked(self) -> "MemberFile":
        return replace(self, stored=tuple(replace(each, mask=None) for each in self.stored))

    def where(self, variable: str) -> Stored:
        return next((each for each in self.stored if each.variable == variable), Stored(variable, variable))


@dataclass(frozen=True)
class Initial:
    """The user's `members`, or one first guess for all. With neither, the built-in model gives the guess.

    With `from_run` the members are read from the run's copy of another's. `cycles_before` then counts the
    cycles that led to them, whose random streams go on, and `new_truth` names the parameters whose true
    value is set anew.
    """

    members: tuple[MemberFile, ...] = ()
    first_guess: MemberFile | None = None
    perturb: tuple[RandomField, ...] = ()
    spin_up: Duration | None = None
    from_run: bool = False
    cycles_before: int = 0
    new_truth: tuple[str, ...] = ()
