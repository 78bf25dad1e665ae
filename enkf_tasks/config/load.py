"""Reading the config's YAML file, and reporting as many of its mistakes as possible in one go."""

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
MAX_KEYS = 20_000
_MOST_PARTS = 50
# With more mistakes than this, no further ones are looked for.
_MOST_MISTAKES = 100
# Once one of these keys has been removed as faulty, further messages about the method of analysis would be
# about a default that the user never chose. They are left out.
_METHOD_KEYS = [["analysis", key] for key in ("scheme", "static", "localisation")]
_ABOUT_METHOD = re.compile(r"\banalysis\b|^ensemble: ")


class _Loader(yaml.SafeLoader):
    """A safe YAML loader without YAML 1.1's traps.

    Here 1e-3 is a number, 010 is ten, a date stays text, a key `no` is a word, and a repeated key is an
    error. A text that is too large is refused before anything is built from it.
    """

    def __init__(self, text: str, origin: str) -> None:
        super().__init__(text)
        self._origin, self._keys, self._values = origin, 0, 0

    def _check_size(self, keys: int, values: int) -> None:
        for count, limit, what in ((keys, MAX_KEYS, "keys"), (values, MAX_VALUES, "values")):
            if count > limit:
                raise EnkfError(
                    f"{self._origin} holds more than {limit:,} {what}, counting what its aliases stand for."
                    " Keep data in files of its own."
                )

    def compose_node(self, parent: Any, index: Any) -> Any:
        # Counting here spares the seconds that it takes to parse the rest. A key comes with no index.
        if parent is not None and index is None:
            self._keys += 1
        else:
            self._values += 1
        self._check_size(self._keys, self._values)
        return super().compose_node(parent, index)

    def construct_document(self, node: Any) -> Any:
        # Aliases and merge keys can make a short file stand for billions of values, or for itself.
        pending, keys, values = [node], 0, 1
        while pending:
            item = pending.pop()
            if isinstance(item, yaml.MappingNode):
                keys += len(item.value)
                pending += [each for pair in item.value for each in pair]
            elif isinstance(item, yaml.SequenceNode):
                pending += item.value
            else:
                continue
            values += len(item.value)
            self._check_size(keys, values)
        return super().construct_document(node)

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


def parse_yaml(text: str, origin: str) -> Any:
    """Return the content of a YAML text. Messages name it as `origin`."""
    # Text from a web page may be indented and separated with no-break spaces.
    text = re.sub(r"(?m)^[ \xa0]+|(?<=[:,-])\xa0+", lambda spaces: " " * len(spaces[0]), text)
    try:
        return _Loader(text, origin).get_single_data()
    except (yaml.YAMLError, RecursionError, ValueError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f", line {mark.line + 1}" if mark else ""
        raise EnkfError(
            f"{origin}{place}: {getattr(error, 'problem', None) or error}. Check the YAML: indent with"
            " spaces, close every bracket, and put quotes round text that starts with * or { or holds a"
            " colon and a space."
        ) from None


def _merged(below: Any, above: Any) -> Any:
    if not isinstance(below, dict) or not isinstance(above, Mapping):
        return above
    return below | {key: _merged(below.get(key), value) for key, value in above.items()}


def _assigned(content: Any, keys: list[str], value: Any) -> Any:
    """Return a copy of the content with the value set under these nested keys. None removes a key."""
    if not keys:
        return value
    section = content if isinstance(content, dict) else {}
    if value is None and len(keys) == 1 and keys[0] in section:
        return {key: each for key, each in section.items() if key != keys[0]}
    return section | {keys[0]: _assigned(section.get(keys[0]), keys[1:], value)}


def _removed(content: Any, keys: list[str]) -> Any:
    if not isinstance(content, dict):
        return content
    kept = {key: each for key, each in content.items() if keys != [str(key)]}
    return {key: _removed(each, keys[1:]) if str(key) == keys[0] else each for key, each in kept.items()}


def in_words(problem: Any) -> str:
    """Turn one of pydantic's validation errors into a message that names the key."""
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
    """A valid config and its file. Every path in the config is relative to `base`, the file's folder."""

    path: Path
    config: Config

    @property
    def base(self) -> Path:
        return self.path.parent

    @property
    def output(self) -> Path:
        return (self.base / Path(self.config.output).expanduser()).resolve()


class ConfigError(EnkfError):
    """The config has mistakes. `remainder` is the config without its faulty parts, if that much is valid."""

    def __init__(self, message: str, remainder: ConfigFile | None) -> None:
        super().__init__(message)
        self.remainder = remainder


def _faulty_part(problem: Any) -> list[str]:
    """Return the keys of the smallest part of the config that holds this mistake and can be removed.

    The list is empty if removing the part would cause false reports of other mistakes.
    """
    keys, message = [str(key) for key in problem["loc"]], str(problem.get("ctx", {}).get("error", ""))
    if message.startswith("unknown key"):
        keys.append(str(problem["input"]))
    elif not keys:
        keys = re.split(r"[:\s]", message)[0].split(".")
    if keys[0] in ("observations", "noise", "analysis", "cycles", "ensemble", "grid", "state"):
        removable = keys[0] in ("observations", "noise", "analysis") or keys[1:2] in (
            ["perturb"],
            ["spin_up"],
        )
        removable |= keys[0] == "state" and keys[2:3] in ([], ["bounds"], ["transform"]) and len(keys) > 1
        return keys[: 3 if keys[0] == "ensemble" else 2] if removable else []
    optional = keys[0] in ("output", "seed", "model", "smoother", "free_run", "jobs")
    return keys[:1] if optional or keys[0] not in Config.model_fields else []


def _refusal(path: Path, content: Any, error: ValidationError) -> ConfigError:
    """Return one error with all the mistakes that can be found.

    pydantic checks keys against each other only once each is valid. So the faulty parts are removed and the
    rest is validated again, until it passes or nothing more can be removed.
    """
    messages: list[str] = []
    method_removed = False
    while True:
        found = [in_words(problem) for problem in error.errors()]
        messages += [
            f"{path}: {each}" for each in found if not (method_removed and _ABOUT_METHOD.search(each))
        ]
        if len(messages) > _MOST_MISTAKES:
            return ConfigError("\n".join(messages), None)
        before = content
        for keys in map(_faulty_part, error.errors()):
            method_removed |= keys in _METHOD_KEYS
            if not keys:
                return ConfigError("\n".join(messages), None)
            content = _assigned(content, keys, {}) if keys[0] == "state" else _removed(content, keys)
        try:
            remainder = (
                ConfigFile(path.absolute(), Config.model_validate(content)) if content != before else None
            )
            return ConfigError("\n".join(messages), remainder)
        except ValidationError as again:
            error = again


def load_config(
    path: Path, assignments: Sequence[str] = (), overrides: Mapping[str, Any] | None = None
) -> ConfigFile:
    """Read and validate a config file.

    The nested `overrides`, from Snakemake's --config, are merged in first. Then the `assignments` are
    applied, each a `key.key=value` as given to --set.
    """
    if not path.is_file():
        raise EnkfError(f"There is no config file {path}. Give its path, or write one with `enkf example`.")
    if path.stat().st_size > MAX_BYTES:
        raise EnkfError(f"{path} is over {MAX_BYTES:,} bytes, too large for a config. Is it the right file?")
    content = parse_yaml(read_text_file(path), str(path))
    if not isinstance(content, dict):
        raise EnkfError(
            f"{path} must hold keys such as `state:` and `ensemble:`. Start from an `enkf example`."
        )
    content = _merged(content, overrides or {})
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals or not key:
            raise EnkfError(f"--set {assignment}: write it as key=value, such as analysis.inflation=1.02.")
        if key.count(".") >= _MOST_PARTS:
            raise EnkfError(f"--set {key[:60]}...: a key may have at most {_MOST_PARTS} parts. Shorten it.")
        content = _assigned(content, key.strip().split("."), parse_yaml(value, f"--set {key}"))
    try:
        return ConfigFile(path.absolute(), Config.model_validate(content))
    except ValidationError as error:
        raise _refusal(path, content, error) from None
