"""Where members lie, and where the first ones come from."""

from dataclasses import dataclass

from enkf_tasks.clock import Duration
from enkf_tasks.settings.fields import RandomField


@dataclass(frozen=True)
class MemberFile:
    """A file that holds one member, or `count` of them along `dimension`."""

    path: str
    count: int = 1
    dimension: str | None = None


@dataclass(frozen=True)
class Initial:
    """The user's `members`, or one first guess for all. With neither, the built-in model gives the guess."""

    members: tuple[MemberFile, ...] = ()
    first_guess: MemberFile | None = None
    perturb: tuple[RandomField, ...] = ()
    spin_up: Duration | None = None
