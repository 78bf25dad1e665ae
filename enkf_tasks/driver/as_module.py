"""What the Snakefile needs to know when another workflow imports it as a module."""

import glob
import json
import os
import shlex
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from enkf_tasks.config.computing import ModuleConfig
from enkf_tasks.config.load import ConfigFile, in_words, load_config
from enkf_tasks.errors import EnkfError
from enkf_tasks.parallel.threads import available_cores
from enkf_tasks.planning.inputs import file_patterns
from enkf_tasks.store.folder import RunFolder


@dataclass(frozen=True)
class Module:
    """Paths are relative to the importing workflow's folder, so that they match those of its own rules."""

    command: str
    inputs: list[str]
    files: RunFolder

    @property
    def targets(self) -> list[Path]:
        return [self.files.report, self.files.summary, self.files.estimates]

    @property
    def log(self) -> Path:
        # Not under logs/: Snakemake makes that folder first, and the run would take it for someone else's.
        return self.files.path / "run.log"

    @staticmethod
    def cores(workflow: Any) -> int:
        """The rule is local, whatever sends the other rules to a cluster."""
        given = workflow.resource_settings
        return (given.local_cores if workflow.non_local_exec else given.cores) or available_cores()


def _assignments(values: Mapping[str, Any], above: str = "") -> list[str]:
    """What Snakemake's --config holds, in the words of --set."""
    found = []
    for key, value in values.items():
        nested = isinstance(value, Mapping) and value
        found += _assignments(value, f"{above}{key}.") if nested else [f"{above}{key}={json.dumps(value)}"]
    return found


def _module_config(workflow: Any, config: Mapping[str, Any]) -> ModuleConfig:
    if "configfile" in config:
        try:
            return ModuleConfig.model_validate(dict(config))
        except ValidationError as error:
            raise EnkfError("\n".join(f"module config: {in_words(e)}" for e in error.errors())) from None
    # As the workflow catalog deploys it: the importing workflow's one config file is the experiment.
    paths = list(workflow.config_settings.configfiles or workflow.configfiles)
    if config is not workflow.modifier_stack[0].globals["config"] or len(paths) != 1:
        raise EnkfError(
            "The module needs the experiment's own file, to which its paths are relative. Give it as"
            ' `config: {"configfile": "PATH"}`.'
        )
    return ModuleConfig(configfile=str(paths[0]), set=_assignments(workflow.config_settings.config))


def _named_files(file: ConfigFile) -> list[Path]:
    """A plain name counts whether or not it exists, since another rule may make it."""
    found = []
    for pattern in (os.path.expanduser(p) for each in file_patterns(file.config).values() for p in each):
        plain = not glob.has_magic(pattern) or (file.base / pattern).is_file()
        names = [pattern] if plain else sorted(glob.glob(pattern, root_dir=file.base, recursive=True))
        found += [file.base / name for name in names if not (file.base / name).is_dir()]
    return found


def _open(workflow: Any, config: Mapping[str, Any]) -> Module:
    given = _module_config(workflow, config)
    file = load_config(Path(given.configfile), given.set)
    output = os.path.relpath(file.base / Path(file.config.output).expanduser())
    if workflow.modifier.modify_path(output) != output:
        raise EnkfError("The module takes no `prefix` and no remote storage. Set the experiment's `output`.")
    if set(output) & set("{}"):
        raise EnkfError(f"output: Snakemake would read the braces in {output} as a wildcard. Rename it.")
    words = [sys.executable, "-m", "enkf_tasks", "run", given.configfile]
    words += [f"--set={each}" for each in given.set] + [f"--profile={given.profile}"] * bool(given.profile)
    inputs = [*map(os.path.relpath, [file.path, *_named_files(file)]), *given.needs]
    return Module(shlex.join(words), list(dict.fromkeys(inputs)), RunFolder(Path(output)))


def open_module(workflow: Any, config: Mapping[str, Any]) -> Module:
    """Reads the config alone: the files that it names may not have been made yet."""
    try:
        return _open(workflow, config)
    except EnkfError as error:
        # Not an Exception, which Snakemake would wrap in a traceback.
        sys.exit(f"Error: {error}")
