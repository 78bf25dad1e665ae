"""The base class of the config's sections, and the types of value that they share."""

import re
from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from enkf_tasks.errors import suggest


def not_yes_or_no(value: Any) -> Any:
    """Refuse YAML's `yes`, `no`, `true` and `false`, which pydantic would take for the numbers 1 and 0."""
    if isinstance(value, bool):
        raise ValueError(f"must be a number, not {str(value).lower()}")
    return value


def unquoted(value: Any) -> Any:
    """Turn a number that was written in quotes into a number, and return anything else as it is."""
    number = isinstance(value, str) and re.fullmatch(r"[-+]?[0-9]*\.?[0-9]+([eE][-+]?[0-9]+)?", value)
    return float(value) if number else value


def _number_or_text(value: Any) -> Any:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("must be a number or text")
    return unquoted(value)


def shorthand(expand: Callable[[Any], Any], *forms: Any) -> BeforeValidator:
    """Accept other `forms` of a value, which `expand` turns into the full one."""
    union = forms[0]
    for form in forms[1:]:
        union |= form
    return BeforeValidator(expand, json_schema_input_type=union)


def word_for_none(word: str) -> Callable[[Any], Any]:
    """Return a function for `shorthand` that turns this word, such as `all`, into None."""
    return lambda value: None if value == word else value


Number = Annotated[float, BeforeValidator(not_yes_or_no)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(not_yes_or_no)]
Count = Annotated[int, Field(ge=1), BeforeValidator(not_yes_or_no)]
Quantity = Annotated[float | str, BeforeValidator(_number_or_text)]
"""A plain number, or text such as `1300 km`, `2 months` or `2017-01-01`."""
Words = Annotated[list[str], shorthand(lambda v: [v] if isinstance(v, str) else v, list[str], str)]
"""A list of texts, or a single text that stands for a list of one."""


class Section(BaseModel):
    # A docstring below a key becomes its entry in docs/configuration.md and in the JSON schema.
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="wrap")
    @classmethod
    def _known_keys(cls, given: Any, validate: Callable[[Any], Self]) -> Self:
        """Report every unknown key along with the mistakes under the known ones. Null means not given."""
        if not isinstance(given, dict):
            return validate(given)
        known = {key: value for key, value in given.items() if key in cls.model_fields and value is not None}
        advice = {key: suggest(str(key), cls.model_fields) for key in given if key not in cls.model_fields}
        if not advice:
            return validate(known)
        errors: list[Any] = [
            {
                "type": "value_error",
                "loc": (),
                "input": key,
                "ctx": {"error": f"unknown key '{key}'. {words}"},
            }
            for key, words in advice.items()
        ]
        try:
            validate(known)
        except ValidationError as error:
            # A key that is missing may be the misspelt one.
            errors += [
                each
                for each in error.errors()
                if each["loc"] and (each["type"], len(each["loc"])) != ("missing", 1)
            ]
        raise ValidationError.from_exception_data(cls.__name__, errors)

    def given(self, *keys: str) -> list[str]:
        """Return those of the keys that the user has set."""
        return [key for key in keys if key in self.model_fields_set]

    def refuse(self, *keys: str, because: str) -> None:
        """Raise an error if any of these keys is set, since it would have no effect."""
        if given := self.given(*keys):
            raise ValueError(f"`{given[0]}` would have no effect, because {because}. Remove it.")

    def one_of(self, *keys: str) -> None:
        """Raise an error unless exactly one of these keys is set."""
        if len(self.given(*keys)) != 1:
            raise ValueError(f"give exactly one of {', '.join(f'`{key}`' for key in keys)}")
