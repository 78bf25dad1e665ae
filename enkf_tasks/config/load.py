"""Reading the YAML file, with every mistake put in words."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from pydantic import ValidationError

from enkf_tasks.config.schema import Config
from enkf_tasks.errors import EnkfError
from enkf_tasks.text_files import read_text_file

MAX_BYTES = 1_000_000
MAX_VALUES = 200_000


class _Loader(yaml.SafeLoader):
    """Safe YAML without its traps: 1e-3 is a number, 010 is ten, a date is text, and a key `no` is a word."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.tag != "tag:yaml.org,2002:merge":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(
                        problem=f"'{key.value}' is given twice", problem_mark=key.start_mark
                    )
                seen.add(key.value)
                if key.tag == "tag:yaml.org,2002:bool":
                    key.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


_Loader.yaml_implicit_resolvers = {
    first: [(tag, pattern) for tag, pattern in resolvers if not tag.endswith(("timestamp", "int", "float"))]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _tag, _pattern in {
    "int": r"[-+]?[0-9][0-9_]*$",
    "float": r"[-+]?(([0-9][0-9_]*\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?|\.inf|\.nan)$",
}.items():
    _Loader.add_implicit_resolver(f"tag:yaml.org,2002:{_tag}", re.compile(_pattern), list("-+.0123456789"))
_Loader.add_constructor("tag:yaml.org,2002:int", lambda _, node: int(node.value.replace("_", "")))


def _parse(text: str, origin: str) -> Any:
    try:
        content = yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        raise EnkfError(
            f"{origin}{place}: {getattr(error, 'problem', None) or error}. Check the YAML: indent with"
            " spaces, close every bracket, and put quotes round text that starts with * or holds a colon and"
            " a space."
        ) from None
    # Aliases can make a short file stand for billions of values.
    pending = [content]
    for _ in range(MAX_VALUES):
        if not pending:
            return content
        item = pending.pop()
        pending.extend(item.values() if isinstance(item, dict) else item if isinstance(item, list) else ())
        if len(pending) > MAX_VALUES:
            break
    raise EnkfError(f"{origin} holds more than {MAX_VALUES:,} values. Keep data in files of its own.")


def _merged(below: Any, above: Any) -> Any:
    if not isinstance(below, dict) or not isinstance(above, Mapping):
        return above
    return below | {key: _merged(below.get(key), value) for key, value in above.items()}


def _assigned(content: Any, keys: list[str], value: Any) -> Any:
    if not keys:
        return value
    section = content if isinstance(content, dict) else {}
    if value is None and len(keys) == 1 and keys[0] in section:
        return {key: each for key, each in section.items() if key != keys[0]}
    return section | {keys[0]: _assigned(section.get(keys[0]), keys[1:], value)}


def _in_words(problem: Any) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "missing":
        return f"{key} is missing. Add it."
    if problem["type"] == "value_error":
        message = str(problem["ctx"]["error"])
    elif problem["type"] in ("model_type", "dict_type"):
        message = f"must be a mapping of keys to values, not {problem['input']!r}"
    else:
        message = f"{problem['msg'].replace('Input should', 'must')}, not {str(problem['input'])[:60]!r}"
    return f"{key}: {message}" if key else message


@dataclass(frozen=True)
class ConfigFile:
    path: Path
    config: Config

    @property
    def base(self) -> Path:
        return self.path.parent

    @property
    def output(self) -> Path:
        return (self.base / Path(self.config.output).expanduser()).resolve()


def load_config(
    path: Path, assignments: Sequence[str] = (), overrides: Mapping[str, Any] | None = None
) -> ConfigFile:
    """`assignments` are `key.key=value`, as given to --set; `overrides` are merged in, as Snakemake's are."""
    if not path.is_file():
        raise EnkfError(f"There is no config file {path}. Give its path, or write one with `enkf example`.")
    if path.stat().st_size > MAX_BYTES:
        raise EnkfError(f"{path} is over {MAX_BYTES:,} bytes, too large for a config. Is it the right file?")
    content = _parse(read_text_file(path), str(path))
    if not isinstance(content, dict):
        raise EnkfError(
            f"{path} must hold keys such as `state:` and `ensemble:`. `enkf example` writes a pattern."
        )
    content = _merged(content, overrides or {})
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key:
            raise EnkfError(f"--set {assignment}: write it as key=value, such as analysis.inflation=1.02.")
        content = _assigned(content, key.strip().split("."), _parse(value, f"--set {key}"))
    try:
        return ConfigFile(path.absolute(), Config.model_validate(content))
    except ValidationError as error:
        raise EnkfError("\n".join(f"{path}: {_in_words(problem)}" for problem in error.errors())) from None
