"""The keys of a state variable that say how the user's files keep it."""

from typing import Self

from pydantic import model_validator

from enkf_tasks.config.section import Number, Section, Words


class StoredConfig(Section):
    name: str | None = None
    """What the files call it, such as `core/temp`; by default its own name, in whichever group."""
    dimensions: Words = []
    """Names for its dimensions, in the file's order, where the file has none or others than `grid.file`."""
    coordinates: Words = []
    """Its longitude and latitude (or x and y), where a file has several pairs and does not say which."""
    units: str | None = None
    """If the files do not say, or say wrong."""
    mask: str | None = None
    """A variable, in the member or in `grid.file`, that is 0 on land; or `not NAME` for the reverse."""
    land: Number | None = None
    """The value that it has on land, if the files declare none."""

    @model_validator(mode="after")
    def _check_land(self) -> Self:
        if self.mask:
            self.refuse("land", because="`mask` says where the land is")
        if len(self.coordinates) not in (0, 2):
            raise ValueError("`coordinates` takes two names, as in [glamu, gphiu]")
        if len(set(self.dimensions)) < len(self.dimensions):
            raise ValueError("`dimensions` names one dimension twice")
        return self
