"""The units of a source's values: finding them, and converting the values to those of the state."""

import re
from dataclasses import dataclass, replace

import numpy as np

from enkf_tasks.config.observations import SourceConfig
from enkf_tasks.errors import EnkfError
from enkf_tasks.grids.variable import Variable
from enkf_tasks.readers import legend
from enkf_tasks.readers.interface import VALUE, Table, normal_name
from enkf_tasks.units import convert, convertible, is_salinity, is_unit, split_datum, units_at_end

_DIFFERENCE = re.compile(r"(?i)(?<![a-z])(anom(al(y|ies))?|differences?|delta_(deg|°)[cf])(?![a-z])")
# At the end of a column's name these may be units, or mean inflow, corrected or filled.
_UNCLEAR_ENDINGS = {"in": "inch", "c": "degC", "f": "degF", "k": "K"}


@dataclass(frozen=True)
class SourceUnits:
    """The way from the values of the source at `key` to the units of the `variable` that it observes."""

    key: str
    config: SourceConfig
    variable: Variable

    def of(self, table: Table) -> str | None:
        """Return the units of a table's values: the config's, or else its own."""
        return self.config.units or table.units.get(VALUE)

    def _rescales(self, units: str) -> bool:
        """Tell whether values in some units would change on their way to the state's."""
        wanted, probe = self.variable.units, np.arange(2.0)
        return convertible(units, wanted) and not np.allclose(convert(probe, units, wanted), probe, atol=0)

    def with_implied(self, table: Table) -> Table:
        """Give values that have no units those at the end of their column's name, or in the legend."""
        header, key, wanted = table.headers[VALUE], self.key, self.variable.units
        if self.of(table) or not is_unit(wanted) or not header:
            return table
        if (in_name := units_at_end(header)) and convertible(in_name, wanted):
            return replace(table, units=table.units | {VALUE: in_name})
        in_legend, line = legend.units_of(header, table.legend)
        fitting = list(dict.fromkeys(units for units in in_legend if convertible(units, wanted)))
        # A legend in two languages may give the factor in figures only once.
        fitting = [units for units in fitting if units[0].isdigit()] or fitting
        if len({tuple(convert(np.arange(2.0), units, wanted)) for units in fitting}) == 1:
            if self._rescales(fitting[0]):
                note = (
                    f"{key}: '{header}' is taken to be in '{fitting[0]}', because {table.path.name} says"
                    f" '{line}'. Set {key}.units to settle it."
                )
                table = replace(table, notes=(*table.notes, note))
            return replace(table, units=table.units | {VALUE: fitting[0]})
        ending = _UNCLEAR_ENDINGS.get(normal_name(header).partition("_")[2].rpartition("_")[2])
        # A millimetre of water is a kilogram on a square metre.
        harmless = ("", "m", "mm") if convertible(self.variable.units, "kg m-2") else ("", "m")
        if in_name not in harmless or (ending and self._rescales(ending)):
            evidence = "its name suggests other units"
        elif in_legend:
            evidence = f"the file says '{line}'"
        else:
            return table
        note = (
            f"{key}: '{header}' in {table.path.name} is taken to be in the state's '{wanted}', but"
            f" {evidence}. Set {key}.units to what the values are in."
        )
        return replace(table, notes=(*table.notes, note))

    def is_difference(self, table: Table) -> bool:
        """Tell whether the values are anomalies or differences, which a change of scale does not shift."""
        about = [self.variable.name, *self.variable.attributes.values(), table.headers[VALUE], self.of(table)]
        return bool(_DIFFERENCE.search(" ".join(map(str, about))))

    def converted(self, values: np.ndarray, units: str | None, table: Table) -> np.ndarray:
        """Convert values to the state's units. The many units of salinity all mean one scale."""
        wanted = self.variable.units
        about = (
            f"{self.variable.name} {self.variable.attributes.get('standard_name')} {table.headers[VALUE]}"
            f" {units} {wanted}"
        )
        salinity = re.search(r"(?i)sal|psu|pss", about) and is_salinity(units or "") and is_salinity(wanted)
        # Sea salt in the air is a mass fraction, and no salinity.
        of_water = re.search(r"(?i)salin|(?<!sea)(?<!sea_)sal|psu|pss", about)
        if units == "kg/kg" and of_water and is_salinity(wanted):
            return values * 1000
        if not units or not wanted or units == wanted or salinity:
            return values
        try:
            zero = convert(np.zeros(1), units, wanted)[0] if self.is_difference(table) else 0
            return convert(values, units, wanted) - zero if zero else convert(values, units, wanted)
        except ValueError:
            raise self._unconvertible(units, table) from None

    def _unconvertible(self, units: str, table: Table) -> EnkfError:
        """Return the refusal of units that cannot be converted, which names the side that is unknown."""
        name, wanted = self.variable.name, self.variable.units
        section = "parameters" if self.variable.is_parameter else "state"
        state_key, source_key = f"{section}.{name}.units", f"{self.key}.units"
        if is_unit(units) and not is_unit(wanted):
            return EnkfError(
                f"'{name}' is in '{wanted}', which is not a known unit, so the '{units}' of {table.path}"
                f" cannot be converted to it. Set {state_key} to what '{name}' is in, such as 'm3/s' or '1'."
            )
        start = f"{source_key} is" if units == self.config.units else f"{table.path} is in"
        if not is_unit(units):
            return EnkfError(
                f"{start} '{units}', which is not a known unit, and cannot be converted to the '{wanted}' of"
                f" '{name}'. Set {source_key} to what the values are in, such as '{wanted}'."
            )
        return EnkfError(
            f"{start} '{units}', which cannot be converted to the '{wanted}' of '{name}': they measure"
            f" different things. Correct the one that is wrong, with {source_key} or {state_key}."
        )

    def scale(self, table: Table, units: str | None = None) -> tuple[float, float]:
        """Return what the file's 0 is in the state's units, and the size of its unit."""
        zero, one = self.converted(np.arange(2.0), units or self.of(table), table)
        return zero, abs(one - zero)

    def refuse_mixed(self, tables: list[Table]) -> None:
        """Refuse files in different units if `error` or `range`, which are in those units, is given."""
        first, config = tables[0], self.config
        for table in tables[1:]:
            same_zero, same_size = np.isclose(self.scale(first), self.scale(table), rtol=1e-6, atol=0)
            if (config.error and not same_size) or (config.range and not (same_zero and same_size)):
                raise EnkfError(
                    f"{self.key}.{'range' if config.range else 'error'} could be in the units of {first.path}"
                    f" or in those of {table.path}, which differ. Make a source for each."
                )

    def relative_error_notes(self, table: Table) -> list[str]:
        """Return a note if errors are a fraction of values whose zero is not that of the state."""
        if not self.config.relative_error or not self.scale(table)[0]:
            return []
        return [
            f"{self.key}.error.relative is a fraction of the value in '{self.of(table)}', and not in the"
            f" state's '{self.variable.units}', which has another zero. If neither zero means that there is"
            f" none of the quantity, give {self.key}.error as one number."
        ]

    def datum_notes(self, table: Table) -> list[str]:
        """Return a note if the values are measured from a datum that the state's units do not name."""
        key, (plain, datum) = self.key, split_datum(table.units.get(VALUE, ""))
        if not datum or self.config.units or not self.variable.units:
            return []
        if normal_name(datum) == normal_name(split_datum(self.variable.units)[1]):
            return []
        return [
            f"{key}: the values in {table.path.name} are in '{table.units[VALUE]}', and are taken to have the"
            f" same zero and direction as '{self.variable.name}'. If they do, set {key}.units to '{plain}'."
            f" Otherwise state their zero too: '{plain} @ 150' means 150 + value, and '-1 {plain} @ -150'"
            " means 150 - value."
        ]
