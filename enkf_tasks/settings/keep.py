"""Which member files stay on disk."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Keep:
    """The start, the last cycle and each multiple of `every` stay whole. The default keeps all."""

    every: int | None = 1

    @property
    def drops(self) -> bool:
        return self.every != 1

    def holds(self, cycle: int, within: int = 1) -> bool:
        """Whether this cycle, or another of the `within` that begin with it, is kept whole for good."""
        return cycle == 0 or (self.every is not None and -cycle % self.every < within)
