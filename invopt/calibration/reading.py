"""Turns the columns of a test's table into strain as a ratio and stress in MPa."""

from collections.abc import Mapping
from typing import Any

from invopt.calibration import elastic, ending, units
from invopt.calibration.columns import (
    find_columns,
    gauge_of,
    kind_of,
    may_be_crosshead,
    on_specimen,
    says_compression,
    unit_of,
    usable_columns,
)
from invopt.calibration.corrections import Gauge, Record
from invopt.calibration.elastic import FEWEST_ROWS
from invopt.calibration.specimen import Specimen
from invopt.data import Table
from invopt.errors import InputError

import numpy as np

# For the stress and the strain: the column that can stand in, and the size that divides it.
_MEASURED = {"stress": ("force", "area"), "strain": ("extension", "gauge_length")}
# The signs of the two columns are compared at this share of the greatest stress.
_WELL_LOADED = 0.7


class Reading:
    """Chooses one test's columns and units, and notes each choice.

    Attributes:
        load: "stress" or "force", as `stretch` is "strain" or "extension".
        kind: "true", "engineering", or "" if the file does not say.
        gauge: What measured the strain.
    """

    def __init__(
        self, table: Table, specimen: Specimen, options: Mapping[str, Any], true: bool
    ) -> None:
        self.table, self.specimen, self.options = table, specimen, dict(options)
        self.notices = list(table.notices)
        self._doubts: list[str] = []
        # Mistakes of units that are possible here, for `units.unlikely_modulus`.
        self._mistakes: dict[str, tuple[float, float]] = {}
        self.load, self.stretch = self._quantity("stress"), self._quantity("strain")
        named = {quantity: options[quantity] for quantity in (self.stretch, self.load)}
        self.columns = find_columns(table, named, true=true)
        if len(set(self.columns.values())) == 1:
            raise InputError(f"the {self.stretch} and the {self.load} are the same column.")
        self.gauge = gauge_of(table.names[self.columns[self.stretch]])
        self.kind = self._kind(true)
        if self.gauge is Gauge.CROSSHEAD and options[self.stretch] is None:
            self._point_to_extensometer()

    def record(self, modulus: float | None, raw: bool) -> Record:
        """All rows. A given `modulus` helps to settle a unit that the file does not state."""
        strain, stress, sign = self._oriented(raw)
        slope = (units.initial_slope if raw else elastic.approximate_slope)(strain, stress)
        peak = float(abs(stress).max())
        to_ratio = self._strain_factor(strain, peak / slope)
        to_mpa = self._stress_factor(slope / to_ratio, peak, modulus)
        return Record(
            *(strain * to_ratio, stress * to_mpa, sign, self.kind == "true", self.table.lines),
            is_fitted=np.ones(len(strain), dtype=bool),
            notices=self.notices,
            doubts=self._doubts,
        )

    def doubts_on_modulus(self, record: Record, modulus: float | None) -> list[str]:
        """Whether the corrected record's elastic slope points to a wrong unit."""
        strain, stress = record.fitted()
        line, slope = (
            elastic.elastic_line(strain, stress),
            elastic.approximate_slope(strain, stress),
        )
        strength = line.knee if line else stress.max()
        doubts = [units.unlikely_modulus(slope, strength, self._mistakes)]
        if modulus is not None and not 1 / units.NEAR < slope / modulus < units.NEAR:
            doubts.append(
                f"The initial slope, {slope:.6g} MPa, is far from the given E = {modulus:g} MPa. "
                "Check the units, and that the strain is the specimen's alone."
            )
        return [doubt for doubt in doubts if doubt]

    def _quantity(self, direct: str) -> str:
        """The stress or the force, say, as the options and the file imply."""
        measured, size = _MEASURED[direct]
        given = {name for name, value in self.options.items() if value is not None}
        names_direct, names_measured = (given & {q, f"{q}_unit"} for q in (direct, measured))
        usable, stated = usable_columns(self.table, direct), getattr(self.specimen, size)
        if direct == "strain" and self._has_extensometer_length():
            stated = self.specimen.extensometer_length or stated
            usable = [i for i in usable if not may_be_crosshead(self.table.names[i])]
        is_needed = names_measured or not (names_direct or usable)
        if stated:
            if size not in given and is_needed:
                self.options[size] = stated.text
                self.notices.append(f"The file states the {size.replace('_', ' ')}: {stated}.")
            elif size in given:
                self.notices.append(f"Taking `{size}` as given. The file states {stated}.")
        is_divided = self.options[size] is not None
        if clash := sorted(names_direct if is_divided else names_measured):
            relation = "does not go with" if is_divided else "needs"
            raise InputError(f"`{clash[0]}` {relation} `{size}`.")
        return measured if is_divided else direct

    def _has_extensometer_length(self) -> bool:
        """Whether the extension that would be taken is measured on the specimen."""
        found, given = on_specimen(self.table, "extension"), self.options["extension"]
        return bool(found) if given is None else self.table.index(given) in found

    def _point_to_extensometer(self) -> None:
        other, remedy = (
            ("strain", "leave out") if self.stretch == "extension" else ("extension", "give")
        )
        if found := on_specimen(self.table, other):
            self._doubts.append(
                f"{self._name(self.stretch)} seems to come from the crosshead, and "
                f"{self.table.names[found[0]]!r} from an extensometer, which gives a better E and "
                f"Rp0.2. To use that column, {remedy} `gauge_length`."
            )

    def _name(self, quantity: str) -> str:
        return repr(self.table.names[self.columns[quantity]])

    def _kind(self, converts: bool) -> str:
        kinds = {
            "engineering" if q in ("force", "extension") else kind_of(self.table.names[index])
            for q, index in self.columns.items()
        }
        if "true" in kinds and len(kinds) > 1 and (converts or "engineering" in kinds):
            raise InputError(
                f"only one of {self._name(self.stretch)} and {self._name(self.load)} says that it "
                "is a true value. Name two columns of one kind with `strain` and `stress`."
            )
        if "true" in kinds:
            says = "The columns are" if len(kinds) == 1 else "Only one column is"
            self.notices.append(f"{says} named as true. Both are taken so, and not converted.")
        return max(kinds)

    def _oriented(self, raw: bool) -> tuple[np.ndarray, np.ndarray, int]:
        """The columns with their first loading positive, and its sign if tension is positive."""
        strain, stress = (self.table[index] for index in self.columns.values())
        sign = ending.direction(stress) if len(stress) >= FEWEST_ROWS else 1
        strain, stress = sign * strain, sign * stress
        if evidence := self._evidence_of_compression(raw):
            if strain[np.argmax(stress >= _WELL_LOADED * stress.max())] < strain[0]:
                strain = -strain
            sign = -1
            self.notices.append(f"Taken as compression, because {evidence}.")
        if len(strain) < FEWEST_ROWS or not units.initial_slope(strain, stress) > 0:
            raise InputError(
                f"{self._name(self.load)} does not rise with {self._name(self.stretch)} over at "
                f"least {FEWEST_ROWS} rows. Check the columns, and that their signs agree. In a "
                "compression test they need not, if you give `compression`."
            )
        return strain, stress, sign

    def _evidence_of_compression(self, raw: bool) -> str:
        given = self.options.get("compression")
        if given is not None:
            if not isinstance(given, bool | np.bool_):
                raise InputError(f"`compression` is True or False, not {given!r}.")
            return "`compression` is given" if given else ""
        named = [q for q in self.columns if says_compression(self._name(q))]
        if raw or not (named or self.specimen.compression):
            return ""
        return f"of the name {self._name(named[0])}" if named else self.specimen.compression

    def _unit(self, quantity: str) -> str:
        """The unit that the file or the option states, or ""."""
        stated = unit_of(self.table, self.columns[quantity])
        given = self.options[f"{quantity}_unit"]
        size, choices = units.factor(quantity, stated), ", ".join(units.UNITS[quantity])
        if quantity == "strain" and units.factor("length", stated):
            cause = f"{self._name(quantity)} is in {stated}, so it is an extension."
            if given is None:
                raise InputError(f"{cause} Give `gauge_length` to divide it by, as in 50mm.")
            self._doubts.append(f"{cause} Give `gauge_length` in the place of `strain_unit`.")
        if given is None:
            if size is None and stated.strip("-\u2013"):
                raise InputError(
                    f"{self._name(quantity)} is in {stated!r}, which is no known unit of "
                    f"{quantity}. Name another column with `{quantity}`, or give "
                    f"`{quantity}_unit` as one of {choices}."
                )
            return stated if size else ""
        if (wanted := units.factor(quantity, str(given))) is None:
            raise InputError(f"`{quantity}_unit` is one of {choices}, not {given!r}.")
        if size not in (None, wanted):
            raise InputError(
                f"{self._name(quantity)} is in {stated}, but `{quantity}_unit` says {given}. "
                "Correct one of them. With several files, the option can be given for each."
            )
        return str(given)

    def _taken(self, quantity: str, unit: str, evidence: str = "", more: str = "") -> float:
        found = f"{quantity.capitalize()}: column {self._name(quantity)}"
        self.notices.append(
            f"{found} has no unit. Taken as {unit}, because {evidence}. If that is wrong, give "
            f"`{quantity}_unit`."
            if evidence
            else f"{found}, in {unit}{more}."
        )
        size = units.factor(quantity, unit) or np.nan
        for other in units.COMMON[quantity]:
            ratio = units.UNITS[quantity][other] / size
            mistake = f"the {quantity} is in {other}, not {unit}"
            self._mistakes[mistake] = (ratio, 1.0) if quantity == "strain" else (1.0, ratio)
        return size

    def _strain_factor(self, strain: np.ndarray, elastic_strain: float) -> float:
        if self.stretch == "extension":
            return 1 / self._gauge_length()
        if unit := self._unit("strain"):
            return self._taken("strain", unit)
        return self._taken("strain", *units.inferred_strain_unit(strain, elastic_strain))

    def _gauge_length(self) -> float:
        """In the unit of the extension."""
        name, stated = self._name("extension"), unit_of(self.table, self.columns["extension"])
        length, unit = units.number_and_unit("gauge_length", "length", self.options["gauge_length"])
        if units.is_ratio(stated):
            raise InputError(
                f"{name} is in {stated}, so it is a strain already. Name it with `strain`, and "
                "leave out `gauge_length`."
            )
        given_size, stated_size = units.factor("length", unit), units.factor("length", stated)
        if unit and not stated_size and stated.strip("-\u2013"):
            raise InputError(
                f"{name} is in {stated!r}, which is no known unit of length. Give `gauge_length` "
                "as a plain number, in that unit."
            )
        both = "" if stated else ", taken to be in the same unit"
        self.notices.append(
            f"Strain: {name} over a gauge length of {f'{length:g} {unit or stated}'.strip()}{both}."
        )
        for other in units.COMMON["length"]:
            size = units.UNITS["length"][other]
            if given_size:
                self._mistakes[f"{name} is in {other}"] = (size / (stated_size or given_size), 1.0)
            elif stated_size:
                mistake = f"`gauge_length` is {length:g}{other}, not {length:g}{stated}"
                self._mistakes[mistake] = (stated_size / size, 1.0)
        return length * given_size / stated_size if given_size and stated_size else length

    def _stress_factor(self, slope: float, peak: float, modulus: float | None) -> float:
        unit = self._unit(self.load)
        if self.load == "force":
            if not unit:
                raise InputError("the force has no unit. Give `force_unit`, such as N, kN or lbf.")
            area = units.area_in_mm2(self.options["area"], unit)
            size = self._taken("force", unit, more=f", over an area of {area:g} mm2") / area
            number = units.number_and_unit("area", "area", self.options["area"])[0]
            for other, mm2 in units.UNITS["area"].items():
                self._mistakes[f"`area` is {number:g}{other}"] = (1.0, area / (number * mm2))
            return size
        if unit:
            return self._taken("stress", unit)
        return self._taken("stress", *units.inferred_stress_unit(slope, peak, modulus))
