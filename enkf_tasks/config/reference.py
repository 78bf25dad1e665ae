"""`python -m enkf_tasks.config.reference` prints docs/configuration.md, from the config's own classes."""

import json
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic.fields import FieldInfo

from enkf_tasks.config.schema import Config
from enkf_tasks.config.section import Section

_INTRODUCTION = """\
# Configuration

<!-- Written by `make format` from the classes in enkf_tasks/config. -->

Every path is relative to the config file. An unknown key is an error, and so is one that would have no
effect. `--set key.key=value` changes a key for one command, and `null` removes it.

- Times are dates (`2017-01-31T06:00`, in UTC) with durations (`6 hours`, `1 month`), or all plain numbers.
- Lengths on the Earth need a unit (`500 km`). On other grids a plain number is in the coordinates' unit.
- `std` and `error` are standard deviations.
- Short forms: `state: [u, v]`, `inflation: 1.02`, `inflation: none`, `twin: true`, and a single item in
  place of a list.

## In an editor

An editor that uses the YAML language server, such as VS Code with its YAML extension, can complete keys,
show what they mean and underline misspelt ones. Write the schema beside the config:

    enkf schema > config.schema.json

Then make this the config's first line:

    # yaml-language-server: $schema=config.schema.json

A checkout has [the same file](../workflow/schemas/config.schema.json). The schema checks each key by itself;
`enkf check` also checks that they go together.
"""


def _sections(annotation: Any, path: str) -> Iterator[tuple[str, type[Section]]]:
    """Yield the sections that a key's type can hold, each with its dotted path."""
    if isinstance(annotation, type) and issubclass(annotation, Section):
        yield path, annotation
    for each in get_args(annotation):
        yield from _sections(each, f"{path}.NAME" if get_origin(annotation) is dict else path)


def _choices(annotation: Any) -> list[Any]:
    """Return the fixed words that a key's type allows."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for each in get_args(annotation) for choice in _choices(each)]


def _default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    value = field.default
    if isinstance(value, Section):
        value = next(iter(value.model_dump(exclude_defaults=True).values()), None)
    if value in (None, [], {}, (), (None, None)):
        return ""
    return f"`{value if isinstance(value, str) else json.dumps(value)}`"


def _tables(path: str, section: type[Section], seen: dict[type[Section], str]) -> Iterator[str]:
    """Yield the Markdown for a section and those below it. One that was `seen` before only refers back."""
    yield f"\n## `{path}`\n" if path else "\n## Top level\n"
    if seen.setdefault(section, path) != path:
        yield f"This has the same keys as `{seen[section]}`."
        return
    yield "| Key | Default | Meaning |\n|---|---|---|"
    for name, field in section.model_fields.items():
        meaning = " ".join((field.description or "").split())
        choices = [f"`{each}`" for each in _choices(field.annotation)]
        if not all(each in meaning for each in choices):
            meaning += f" One of {', '.join(choices)}."
        yield f"| `{name}` | {_default(field)} | {meaning.strip()} |"
    for name, field in section.model_fields.items():
        for below, each in _sections(field.annotation, f"{path}.{name}".lstrip(".")):
            yield from _tables(below, each, seen)


def reference() -> str:
    return _INTRODUCTION + "\n".join(_tables("", Config, {})) + "\n"


if __name__ == "__main__":
    print(reference(), end="")
