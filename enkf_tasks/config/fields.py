"""The keys of what is drawn at random: `ensemble.perturb` and `noise`."""

from enkf_tasks.config.section import Positive, Quantity, Section


class PerturbConfig(Section):
    std: Positive
    """The standard deviation, in the variable's units."""
    length: Quantity | None = None
    """Where the horizontal correlation is 1/e; without it, cells are independent."""
    vertical_length: Quantity | None = None
    """The same between levels; without it, levels are independent."""


class NoiseConfig(PerturbConfig):
    time: Quantity | None = None
    """Where the correlation in time is 1/e; without it, the noise is white."""
