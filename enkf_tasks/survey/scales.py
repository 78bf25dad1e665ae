"""The correlation scales of whatever is drawn at random."""

from enkf_tasks import settings
from enkf_tasks.clock import Clock
from enkf_tasks.config import resolve
from enkf_tasks.config.fields import NoiseConfig, PerturbConfig
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.grid import VERTICAL
from enkf_tasks.grids.variable import Variable


def random_field(config: PerturbConfig, key: str, variable: Variable, clock: Clock) -> settings.RandomField:
    scales: dict[str, float] = {}
    for name, axes in {
        "length": variable.grid.surface.axes,
        "vertical_length": [axis for axis in variable.grid.axes if axis.role == VERTICAL],
    }.items():
        if (value := getattr(config, name)) is not None:
            if not axes:
                direction = "horizontal" if name == "length" else "vertical"
                raise EnkfError(
                    f"{key}.{name} would have no effect: '{variable.name}' has no {direction} axis."
                    " Remove it."
                )
            scales[name] = resolve.length(value, f"{key}.{name}", axes)
    if isinstance(config, NoiseConfig) and config.time is not None:
        scales["time"] = clock.nominal(
            resolve.duration(config.time, f"{key}.time", bool(clock.calendar), False)
        )
    return settings.RandomField(variable.name, config.std, **scales)
