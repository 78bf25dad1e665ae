"""Running a model: an adapter for each kind of model, forcing and noise around it, and the built-in models.

A kind of model is a subclass of `Adapter` in a module of this package, and a line in the table below.
"""

from collections.abc import Sequence
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from enkf_tasks.clock import Clock
    from enkf_tasks.grids.variable import Variable
    from enkf_tasks.models.adapter import Adapter
    from enkf_tasks.plan import Model

# If several kinds claim a model, the last one gets it.
_TABLE = (
    "python.PythonModel",
    "command.CommandModel",
)


def _load(line: str) -> "type[Adapter]":
    module, name = line.split(".")
    return getattr(import_module(f"{__name__}.{module}"), name)


def adapter_for(model: "Model", clock: "Clock", variables: "Sequence[Variable]" = ()) -> "Adapter":
    """Return the adapter of the kind that claims a model. This loads and starts nothing of the user's.

    The `variables` are needed only to run the model or to write its restart files.
    """
    kind = next(kind for kind in map(_load, reversed(_TABLE)) if kind.claims(model))
    return kind(model, clock, variables)
