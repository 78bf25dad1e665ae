"""What happens when a member fails."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Failures:
    """The defaults are those of a config without `failures`."""
