"""Observations of the sea in the state's terms, by TEOS-10: depth, temperature and salinity.

Instruments measure in situ temperature and Practical Salinity, whereas most models carry potential or
Conservative Temperature, and some Absolute Salinity.
"""

import re
from collections.abc import Callable, Collection, Mapping
from copy import copy
from dataclasses import dataclass, replace

import gsw
import numpy as np

from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.grids.grid import LATITUDE, LONGITUDE, VERTICAL
from enkf_tasks.grids.variable import Variable
from enkf_tasks.grids.vertical import is_sea_pressure
from enkf_tasks.readers.contents import DEPTH, PRESSURE, Array, Contents, RowIndex
from enkf_tasks.readers.interface import ERROR, VALUE, ReadRequest, accepts, normal_name
from enkf_tasks.units import convert, convertible

IN_SITU, POTENTIAL, CONSERVATIVE = (
    f"sea_water_{kind}temperature" for kind in ("", "potential_", "conservative_")
)
PRACTICAL, ABSOLUTE, REFERENCE, PREFORMED = (
    f"sea_water_{kind}_salinity" for kind in ("practical", "absolute", "reference", "preformed")
)
_TEMPERATURES, _SALINITIES = (IN_SITU, POTENTIAL, CONSERVATIVE), (PRACTICAL, ABSOLUTE, REFERENCE, PREFORMED)
_SAME_AS = {
    "sea_surface_temperature": IN_SITU,
    "sea_surface_foundation_temperature": IN_SITU,
    "sea_surface_subskin_temperature": IN_SITU,
    "sea_water_salinity": PRACTICAL,
    "sea_surface_salinity": PRACTICAL,
}
# The Absolute Salinity of standard seawater in g/kg, and a value on either side that spans the open ocean.
_STANDARD_SALINITY, _FRESH, _SALTY = 35.16504, 30.0, 40.0
_SAMPLE_ROWS = 5000


def _is_sea_pressure(array: Array) -> bool:
    return array.role == PRESSURE and ("sea_water_pressure" in array.aliases or is_sea_pressure(array.units))


def with_depth(contents: Contents) -> Contents:
    """Add a depth, for an ocean at rest, if the file has sea pressure and no depth."""
    arrays = contents.arrays.values()
    pressure = next(filter(_is_sea_pressure, arrays), None)
    latitude = next((array for array in arrays if array.role == LATITUDE), None)
    if not pressure or not latitude or any(array.role == DEPTH for array in arrays):
        return contents

    def read() -> np.ndarray:
        dbar, lat = pressure.read(), latitude.read()
        index: dict[str, np.ndarray] = dict(
            zip(pressure.dimensions, np.indices(dbar.shape, sparse=True), strict=True)
        )
        for _ in contents.owners:
            index |= {to: owner[index[of]] for of, (to, owner) in contents.owners.items() if of in index}
        # Levels that all profiles share lie at the mean of their latitudes.
        lat = (
            lat[tuple(index[d] for d in latitude.dimensions)]
            if set(latitude.dimensions) <= set(index)
            else np.nanmean(np.abs(lat))
        )
        # A sensor at the surface may read a little below zero.
        return np.asarray(-gsw.z_from_p(np.maximum(convert(dbar, pressure.units, "dbar"), 0), lat))

    depth = Array(DEPTH, pressure.dimensions, read, "m", role=DEPTH, downward=True, flags=pressure.flags)
    return replace(contents, arrays={DEPTH: depth} | contents.arrays)


@dataclass(frozen=True)
class _Water:
    """Where each row was measured: its sea pressure in dbar, and its position, which may be NaN."""

    pressure: np.ndarray
    lon: np.ndarray
    lat: np.ndarray

    def _by_position(
        self, function: Callable[..., np.ndarray], given: np.ndarray, elsewhere: np.ndarray
    ) -> np.ndarray:
        """Convert a salinity with the atlas of seawater's composition. Off the atlas, give `elsewhere`."""
        placed = np.isfinite(self.lon) & (np.abs(self.lat) <= 90)
        converted = function(
            given, self.pressure, np.where(placed, self.lon, 0), np.where(placed, self.lat, 0)
        )
        return np.where(placed & np.isfinite(converted), converted, elsewhere)

    def salinity(self, values: np.ndarray, given: str, wanted: str) -> np.ndarray:
        """Convert one kind of salinity to another, by way of Practical Salinity."""
        if given == REFERENCE:
            values = gsw.SP_from_SR(values)
        elif given != PRACTICAL:
            to_practical = gsw.SP_from_SA if given == ABSOLUTE else gsw.SP_from_Sstar
            values = self._by_position(to_practical, values, gsw.SP_from_SR(values))
        if wanted in (PRACTICAL, REFERENCE):
            return np.asarray(values if wanted == PRACTICAL else gsw.SR_from_SP(values))
        from_practical = gsw.SA_from_SP if wanted == ABSOLUTE else gsw.Sstar_from_SP
        return self._by_position(from_practical, values, gsw.SR_from_SP(values))

    def temperature(self, celsius: np.ndarray, given: str, wanted: str, SA: np.ndarray | float) -> np.ndarray:
        """Convert one kind of temperature to another, by way of potential temperature at the surface."""
        if given == IN_SITU:
            celsius = np.where(self.pressure == 0, celsius, gsw.pt0_from_t(SA, celsius, self.pressure))
        elif given == CONSERVATIVE:
            celsius = gsw.pt_from_CT(SA, celsius)
        if wanted == IN_SITU:
            return np.where(self.pressure == 0, celsius, gsw.pt_from_t(SA, celsius, 0, self.pressure))
        return np.asarray(celsius if wanted == POTENTIAL else gsw.CT_from_pt(SA, celsius))


def _per_thousand(units: str) -> float:
    """Return the factor that takes a salinity to the scale on which seawater has about 35."""
    return 1000.0 if re.fullmatch(r"kg ?/ ?kg|kg kg-1", units) else 1.0


def _kind(standard_name: str) -> str:
    return _SAME_AS.get(standard_name, standard_name)


def _kind_of(variable: Variable) -> str:
    """Return what a state variable is. Restart files often say so in a long name alone."""
    if standard_name := str(variable.attributes.get("standard_name", "")).strip():
        return _kind(standard_name)
    long_name = normal_name(str(variable.attributes.get("long_name", "")))
    kinds = (POTENTIAL, CONSERVATIVE, ABSOLUTE, PRACTICAL)
    return next((kind for kind in kinds if kind.removeprefix("sea_water_") in long_name), "")


@dataclass(frozen=True)
class _Measurements:
    """The rows of a file, with the `columns` that were read from the arrays that were `found` for them."""

    contents: Contents
    found: Mapping[str, Array]
    columns: Mapping[str, np.ndarray]
    rows: RowIndex
    request: ReadRequest
    config: SourceConfig

    @property
    def units(self) -> str:
        return self.config.units or self.found[VALUE].units

    def _coordinate(
        self, names: Collection[str], fits: Callable[[Array], bool], units: str = ""
    ) -> np.ndarray:
        """Return the coordinate that the config's `at` gives by one of `names`, or else the file, or NaN."""
        if fixed := [value for name, value in self.config.at.items() if name in names]:
            return np.full(len(self.rows.numbers), float(fixed[0]))
        stated = next((each.units for name, each in self.config.coordinates.items() if name in names), None)
        for array in (*self.found.values(), *self.contents.arrays.values()):
            if fits(array) and self.rows.covers(array) and (values := self.rows.of(array)).dtype != object:
                given = stated or array.units
                return convert(values, given, units) if units and convertible(given, units) else values
        return np.full(len(self.rows.numbers), np.nan)

    def water(self) -> _Water:
        """Return where the rows were measured, which is at the surface if the variable has no levels."""
        lon = self._coordinate(("lon", "longitude"), lambda array: array.role == LONGITUDE)
        lat = self._coordinate(("lat", "latitude"), lambda array: array.role == LATITUDE)
        if self.request.no_levels:
            return _Water(np.zeros(len(lat)), lon, lat)
        levels = [DEPTH, *(axis.name for axis in self.request.axes if axis.role == VERTICAL)]
        metres = self._coordinate(levels, lambda array: array.downward is not None, "m")
        dbar = self._coordinate((), _is_sea_pressure, "dbar")
        # Gravity varies so little that a middling latitude serves where there is none.
        from_depth = gsw.p_from_z(-np.abs(metres), np.where(np.abs(lat) <= 90, lat, 45))
        return _Water(np.nan_to_num(np.where(np.isnan(dbar), from_depth, np.maximum(dbar, 0))), lon, lat)

    def absolute_salinity(self, water: _Water) -> np.ndarray | None:
        """Return the salinity that was measured with each temperature, or None if the file has none.

        A row whose salinity is missing or flagged gets the median of the others.
        """
        for array in self.contents.arrays.values():
            along_values = set(array.dimensions) == set(self.found[VALUE].dimensions)
            if _kind(array.quantity) not in _SALINITIES or not along_values:
                continue
            values = self.rows.of(array).astype(float) * _per_thousand(array.units)
            good = (values >= 0) & (values < 50)
            for flag in (self.contents.arrays[name] for name in array.flags):
                if flag.scale and self.rows.covers(flag):
                    good &= ~flag.scale.judge(self.rows.of(flag))[0]
            if good.any():
                filled = np.where(good, values, np.median(values[good]))
                return water.salinity(filled, _kind(array.quantity), ABSOLUTE)
        return None

    def sample(self, usable: np.ndarray) -> "_Measurements":
        """Return a few thousand of the `usable` rows, evenly spread, which suffice to weigh a guess."""
        chosen, rows = np.flatnonzero(usable), copy(self.rows)
        chosen = chosen[np.linspace(0, len(chosen) - 1, min(len(chosen), _SAMPLE_ROWS)).astype(int)]
        rows.keep(chosen)
        return replace(self, rows=rows, columns={name: each[chosen] for name, each in self.columns.items()})

    def exceeds_half_the_error(self, difference: np.ndarray) -> bool:
        own = self.columns.get(ERROR, np.full(len(self.rows.numbers), np.nan))
        stated = self.config.error_of(self.columns[VALUE])
        return bool((np.abs(difference) > np.where(np.isnan(own), stated, own) / 2).any())

    def temperature_change(
        self, wanted: str, units: str, water: _Water, SA: np.ndarray | float
    ) -> np.ndarray:
        """Return what must be added to the temperatures, in their `units`, to give the `wanted` kind."""
        celsius = convert(self.columns[VALUE], units, "degC")
        degree = np.diff(convert(np.arange(2.0), units, "degC"))
        # What is no temperature of seawater, such as a fill value that nobody declared, stays as it is.
        celsius = np.where((celsius > -5) & (celsius < 50), celsius, np.nan)
        converted = water.temperature(celsius, _kind(self.found[VALUE].quantity), wanted, SA)
        return np.asarray(np.nan_to_num(converted - celsius) / degree)


def _as_state_temperature(
    measured: _Measurements, usable: np.ndarray, variable: Variable
) -> tuple[np.ndarray, list[str]]:
    """Return temperatures as the state's kind, in their own units, and notes on what had to be guessed.

    A guess gets a note if it may change a `usable` value by over half of its error.
    """
    values, key = measured.columns[VALUE], measured.request.key
    given, wanted = _kind(measured.found[VALUE].quantity), _kind_of(variable)
    # At the surface, in situ and potential temperature are one.
    if measured.request.no_levels and CONSERVATIVE not in (given, wanted):
        return values, []
    if not convertible(units := measured.units or variable.units, "degC"):
        units = "K" if (values[usable] > 150).any() else "degC"
    sample = measured.sample(usable)
    if not wanted:
        other = IN_SITU if given == POTENTIAL else POTENTIAL
        change = sample.temperature_change(other, units, sample.water(), _STANDARD_SALINITY)
        if not sample.exceeds_half_the_error(change):
            return values, []
        return values, [
            f"{key}: the files have {given}, and '{variable.name}' is taken to be the same, since it has no"
            " standard name. The kinds of temperature differ here by over half the error. Say which it is in"
            f" state.{variable.name}.standard_name, such as {other}."
        ]
    water, notes = measured.water(), []
    if (SA := measured.absolute_salinity(water)) is not None:
        return values + measured.temperature_change(wanted, units, water, SA), []
    fresh, salty = (sample.temperature_change(wanted, units, sample.water(), S) for S in (_FRESH, _SALTY))
    if sample.exceeds_half_the_error((salty - fresh) / 2):
        notes.append(
            f"{key}: {given} is converted to {wanted} for a salinity of 35, since the files have none."
            f" That may be off by over half the error, so allow for it in {key}.error."
        )
    return values + measured.temperature_change(wanted, units, water, _STANDARD_SALINITY), notes


def _as_state_salinity(measured: _Measurements, variable: Variable) -> np.ndarray:
    values, factor = measured.columns[VALUE], _per_thousand(measured.units)
    given, wanted = _kind(measured.found[VALUE].quantity), _kind_of(variable)
    converted = measured.water().salinity(values * factor, given, wanted) / factor
    return np.where((values >= 0) & (values * factor < 50) & np.isfinite(converted), converted, values)


def as_state_quantity(
    contents: Contents,
    found: Mapping[str, Array],
    columns: Mapping[str, np.ndarray],
    usable: np.ndarray,
    rows: RowIndex,
    request: ReadRequest,
) -> tuple[np.ndarray, list[str]]:
    """Return the values as the state's kind of temperature or salinity, still in the file's units, and notes.

    `found` are the arrays that the `columns` came from. Other quantities that differ from the state's cannot
    be converted, and are named in a note.
    """
    values, value, variable, config = columns[VALUE], found[VALUE], request.variable, request.config
    # The values of a source with an operator are whatever that operator predicts.
    if not variable or not value.quantity or not isinstance(config, SourceConfig) or config.operator:
        return values, []
    given, wanted = _kind(value.quantity), _kind_of(variable)
    if given == wanted:
        return values, []
    measured = _Measurements(contents, found, columns, rows, request, config)
    with np.errstate(invalid="ignore", over="ignore"):
        if given in _TEMPERATURES and wanted in (*_TEMPERATURES, ""):
            converted, notes = _as_state_temperature(measured, usable, variable)
        elif given in _SALINITIES and wanted in _SALINITIES:
            converted, notes = _as_state_salinity(measured, variable), []
        elif stated := variable.attributes.get("standard_name"):
            return values, [
                f"{request.key}: '{value.name}' is {value.quantity}, and is compared as it is with"
                f" '{variable.name}', which is {stated}. If they are the same, set"
                f" state.{variable.name}.standard_name to {value.quantity}. If not, predict the observations"
                f" with {request.key}.operator."
            ]
        else:
            return values, []
    if config.missing:
        # These markers are looked for afterwards, and must still be recognised.
        converted = np.where(accepts(list(config.missing), values), values, converted)
    return converted, notes
