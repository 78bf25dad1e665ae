"""The model."""

from dataclasses import dataclass
from typing import Any

from enkf_tasks.clock import Duration


@dataclass(frozen=True)
class Model:
    """`function` in a file or module. It runs with the config's folder as its working directory."""

    module: str
    function: str
    options: dict[str, Any]
    directory: str
    step: Duration | None = None
