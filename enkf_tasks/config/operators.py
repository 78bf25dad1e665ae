"""The keys of a source that say how members predict its observations."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, JsonValue, model_validator

from enkf_tasks.config.section import Section, Words


def _name_or_thicknesses(value: Any) -> Any:
    numbers = isinstance(value, list) and all(type(each) in (int, float) and each > 0 for each in value)
    if not (value and (numbers or isinstance(value, str))):
        raise ValueError("must be the name of a state variable, or a list of positive numbers, one per layer")
    return value


class OperatorConfig(Section):
    variable: str
    """The state variable that is observed; with an `operator`, the one whose grid places the rows."""
    operator: str | None = None
    """Your own function that predicts the observations, as `file.py:function` or `module:function`."""
    options: dict[str, JsonValue] = {}
    """Keyword arguments of the `operator`."""
    reads: Words | None = None
    """What the `operator` uses besides `variable` and the parameters; by default it gets the whole state."""
    position: Literal["point", "column", "none"] = "point"
    """Whether the `operator`'s observations have every coordinate, only the horizontal ones, or none."""
    thickness: Annotated[str | list[float], BeforeValidator(_name_or_thicknesses)] | None = None
    """If values are means over layers: the state variable with their thicknesses, or a list in metres."""

    @model_validator(mode="after")
    def _check_operator(self) -> Self:
        if self.operator is None:
            self.refuse("options", "reads", "position", because="there is no `operator`")
            return self
        module, _, function = self.operator.rpartition(":")
        if not module or not function:
            raise ValueError(
                "`operator` must name a file and a function, as in"
                f" '{module or function or 'file.py'}:predict'"
            )
        self.refuse("units", because="values are compared as they are with what the `operator` returns")
        if self.position != "point":
            self.refuse("thickness", because=f"with `position: {self.position}` observations have no depth")
        return self
