"""Which member files stay on disk."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Keep:
    """The defaults are those of a config without `keep`."""
