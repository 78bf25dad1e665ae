"""What jobs know of a source of observations."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Source:
    name: str
    variable: str
    use: str
