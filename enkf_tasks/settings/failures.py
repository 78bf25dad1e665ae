"""What happens when a member fails."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Failures:
    """`allowed` is how many members one cycle may lose."""

    allowed: int = 0
