"""The rule that another workflow gets when it imports ours as a module (workflow/rules/module.smk)."""

import glob
import json
import os
import shlex
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError
from snakemake.utils import update_config

from enkf_tasks.config.computing import ModuleConfig
from enkf_tasks.config.load import ConfigFile, in_words, load_config
from enkf_tasks.errors import EnkfError
from enkf_tasks.parallel.threads import available_cores
from enkf_tasks.planning.inputs import file_patterns
from enkf_tasks.store.folder import RunFolder


@dataclass(frozen=True)
class ModuleRule:
    """The command, inputs and outputs of the one rule that hands over to `enkf run`.

    Paths are relative to the importing workflow's folder, so that they match those of its own rules.
    """

    command: str
    inputs: list[str]
    files: RunFolder

    @property
    def targets(self) -> list[Path]:
        return [self.files.report, self.files.summary, self.files.estimates]

    @property
    def log(self) -> Path:
        # Snakemake makes the log's folder first. If that were logs/, `enkf run` would find it there, and
        # refuse the results folder as somebody else's.
        return self.files.path / "run.log"

    @staticmethod
    def cores(workflow: Any) -> int:
        """Return the cores of this machine. The rule runs here even if other rules go to a cluster."""
        given = workflow.resource_settings
        return (given.local_cores if workflow.non_local_exec else given.cores) or available_cores()


def _assignments(values: Mapping[str, Any], above: str = "") -> list[str]:
    """Translate the nested values of Snakemake's --config into the `key.key=value` of --set."""
    found = []
    for key, value in values.items():
        if isinstance(value, Mapping) and value:
            found += _assignments(value, f"{above}{key}.")
        else:
            found.append(f"{above}{key}={json.dumps(value)}")
    return found


def _is_whole_config(workflow: Any, config: Mapping[str, Any]) -> bool:
    """Tell whether `config` is just what the importing workflow's config files and --config give it.

    `enkf run` reads the file for itself, so it would never see a value that only the Snakefile has set.
    """
    merged: dict[str, Any] = {}
    for path in filter(os.path.isfile, workflow.configfiles):
        text = Path(path).read_text(encoding="utf-8")
        try:
            update_config(merged, json.loads(text))
        except ValueError:
            update_config(merged, yaml.safe_load(text) or {})
    from_command_line = workflow.config_settings.overwrite_config
    update_config(merged, from_command_line)
    # With --replace-workflow-config, the command line alone counts.
    return config in (merged, from_command_line)


def _module_config(workflow: Any, config: Mapping[str, Any]) -> ModuleConfig:
    if "configfile" in config:
        try:
            return ModuleConfig.model_validate(dict(config))
        except ValidationError as error:
            raise EnkfError("\n".join(f"module config: {in_words(e)}" for e in error.errors())) from None
    # The workflow catalog deploys a workflow with `config: config`. The importing workflow's one config
    # file is then the experiment's.
    paths = list(workflow.config_settings.configfiles or workflow.configfiles)
    if len(paths) != 1 or not _is_whole_config(workflow, config):
        raise EnkfError(
            "The module needs the experiment's own file, to which its paths are relative. Give it as"
            ' `config: {"configfile": "PATH"}`, and any changes to it there as `"set": ["KEY=VALUE"]`.'
        )
    return ModuleConfig(configfile=str(paths[0]), set=_assignments(workflow.config_settings.config))


def _named_files(file: ConfigFile) -> list[Path]:
    """Return the files that the config names.

    A name without wildcards counts even if there is no such file yet, since another rule may make it.
    """
    found = []
    for pattern in (os.path.expanduser(p) for each in file_patterns(file.config).values() for p in each):
        plain = not glob.has_magic(pattern) or (file.base / pattern).is_file()
        names = [pattern] if plain else sorted(glob.glob(pattern, root_dir=file.base, recursive=True))
        found += [file.base / name for name in names if not (file.base / name).is_dir()]
    return found


def _open(workflow: Any, config: Mapping[str, Any]) -> ModuleRule:
    given = _module_config(workflow, config)
    file = load_config(Path(given.configfile), given.set)
    output = os.path.relpath(file.base / Path(file.config.output).expanduser())
    if workflow.modifier.modify_path(output) != output:
        raise EnkfError("The module takes no `prefix` and no remote storage. Set the experiment's `output`.")
    if set(output) & set("{}"):
        raise EnkfError(f"output: Snakemake would read the braces in {output} as a wildcard. Rename it.")
    words = [sys.executable, "-m", "enkf_tasks", "run", given.configfile]
    words += [f"--set={each}" for each in given.set]
    if given.profile:
        words.append(f"--profile={given.profile}")
    inputs = [*map(os.path.relpath, [file.path, *_named_files(file)]), *given.needs]
    return ModuleRule(shlex.join(words), list(dict.fromkeys(inputs)), RunFolder(Path(output)))


def open_module(workflow: Any, config: Mapping[str, Any]) -> ModuleRule:
    """Describe the rule from the config alone, since the files that it names may not have been made yet."""
    try:
        return _open(workflow, config)
    except EnkfError as error:
        # Snakemake would print a traceback for any other exception than SystemExit.
        sys.exit(f"Error: {error}")
