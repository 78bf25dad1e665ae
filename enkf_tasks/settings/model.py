"""The model."""

from dataclasses import dataclass
from typing import Any

from enkf_tasks.clock import Duration
from enkf_tasks.settings.files import MemberFile


@dataclass(frozen=True)
class Resources:
    threads: int = 1
    tasks: int = 1
    nodes: int | None = None
    memory_mb: int | None = None


@dataclass(frozen=True)
class Placed:
    """A user's file, and its `name` in a member's folder.

    `how` is link, template or forcing; for the last, `path` is the forcing's name.
    """

    path: str
    name: str
    how: str


@dataclass(frozen=True)
class Command:
    """`inputs` and `outputs` name the restart files in a member's folder, one for each of `restart.paths`.

    `absent` are words of the line that name a file beside the config, and none in that folder.
    """

    line: str
    restart: MemberFile
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    files: tuple[Placed, ...] = ()
    history: str | None = None
    timeout: float | None = None
    retries: int = 0
    absent: tuple[str, ...] = ()


@dataclass(frozen=True)
class Model:
    """`function` in a file or module, which runs in the config's `directory`; or else a `command`.

    `timeout` and `retries` are the function's: a command has its own.
    """

    module: str
    function: str
    options: dict[str, Any]
    directory: str
    step: Duration | None = None
    command: Command | None = None
    resources: Resources | None = None
    timeout: float | None = None
    retries: int = 0
