"""Checks the units of a battery's time, current and voltage, and finds those that the header leaves out.

The log's own dates come first, then its count of Ah, and then what any battery does.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from pfstream.errors import InputError
from pfstream.ingest.columns import physics
from pfstream.ingest.columns.layout import Layout
from pfstream.ingest.columns.sign_evidence import Verdict, wild_rows
from pfstream.ingest.columns.stamps import first_time
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.titles import READINGS, TIME_UNITS, Column, Unit
from pfstream.ingest.columns.witnesses import Counters, Ratio, by_dates
from pfstream.ingest.formats.sheets import Cell
from pfstream.ingest.options import LogOptions
from pfstream.weighted import Array

_UNITS = {
    "time": {name: TIME_UNITS[name] for name in ("s", "ms", "us", "ns", "min", "h", "d")},
    "current": {name: READINGS["current"].units[name.lower()] for name in ("A", "mA", "cA", "uA")},
    "voltage": {name: READINGS["voltage"].units[name.lower()] for name in ("V", "mV")},
}
_CLOSE = 1.25  # Two columns agree within this factor. The nearest units are ten times apart.
_FAR = 1.8  # A counter that samples faster than the log may differ from its sum by less than this.
_MOST_VOLTS = 1000  # Hardly any pack exceeds this, so a larger bare number is in some smaller unit.
_SURELY_MILLIVOLTS = 2000  # Below this, it may as well be the centivolts of a drone's pack.
_BARE_NUMBER = re.compile(r"[-+−]?[\d.,' ]+(?:[eE][-+]?\d+)?")


class Doubt(NamedTuple):
    """Something that was inferred about a log, or in which it contradicts itself."""

    message: str
    is_grave: bool = False  # nothing should be learnt from the log until a flag settles it


class Scales:
    """`layout` has the units to read the log in, and `doubts` says where they are not the header's.

    `opening` has the first rows, each with its time in seconds as the header has it. A battery `runs_down`,
    and a fuel cell does not.
    """

    def __init__(
        self,
        table: Table,
        layout: Layout,
        options: LogOptions,
        opening: Sequence[tuple[float, Sequence[Cell]]],
        runs_down: bool,
    ) -> None:
        self._table, self._options, self.layout = table, options, layout
        self.doubts: list[Doubt] = []
        self.sign: Verdict | None = None
        self._columns = {role: layout.readings[role].column for role in ("current", "voltage")}
        self._units = {role: layout.readings[role].unit for role in self._columns}
        if layout.time and not layout.time.date and self._is_a_count(layout.time.column):
            self._columns["time"], self._units["time"] = layout.time.column, layout.time.unit
        self._unknown = {
            role
            for role, column in self._columns.items()
            if not self._units[role] and _is_bare(table.first_value(column))
        }
        self._confirmed = {
            role for role in _UNITS if role not in self._columns or role in options.column_units
        }
        self._rows = [cells for _, cells in opening]
        self._series = {role: physics.held(self._read(role)) for role in ("current", "voltage")}
        self._series["time"] = np.array([t for t, _ in opening])
        with np.errstate(all="ignore"):
            self._check_dates()
            self._check_voltage()
            self._check_counters()
            self._check_physics(runs_down)
        if not layout.readings["voltage"].unit and self._unknown & {"current", "voltage"}:
            self._require_volts()

    def _is_a_count(self, column: Column) -> bool:
        first = first_time(self._table, column)
        return _is_bare(first) and not re.match(r"\d{10}|\d\d?\.\d\d?\.", first)

    def _read(self, role: str) -> Array:
        reading = self.layout.readings[role]
        return physics.numbers_in(
            self._table, self._rows, reading.column, self._options.decimal, reading.unit, reading.units
        )

    def _check_dates(self) -> None:
        if "time" not in self._columns:
            return
        dates = by_dates(self._table, self._rows, self._columns["time"], self._series["time"], self._options)
        if dates is None:
            return
        unit = next(
            (name for name in _UNITS["time"] if _agree(self._factor("time", name), dates.ratio)), None
        )
        if _agree(dates.ratio, 1):
            self._confirm("time")
        elif unit and "time" not in self._confirmed:
            self._set("time", unit, f"the dates in {dates.title!r} show")
        else:
            self._disagree("time", dates, is_grave=False)

    def _check_voltage(self) -> None:
        volts = self._series["voltage"]
        if "voltage" in self._confirmed or not (volts > 0).any():
            return
        if (level := np.median(volts[volts > 0])) >= _SURELY_MILLIVOLTS:
            self._infer("voltage", "mV", f"no battery has {level:,.0f} V")

    def _check_counters(self) -> None:
        t, current = self._series["time"], np.nan_to_num(self._series["current"])
        if len(t) < 2:
            return
        charge = np.append(0, np.cumsum(np.maximum(np.diff(t), 0) * (current[1:] + current[:-1]) / 7200))
        counters = Counters(self._table, self._rows, charge, self._options)
        if sign := counters.sign():
            self.sign = Verdict(sign[0], f"the count in {sign[1]!r} says so", is_firm=True)
        if (counted := counters.ratio()) is None:
            return
        if _agree(counted.ratio, 1):
            self._confirm("time", "current")
        elif fitting := self._units_that_give(counted.ratio, self._unknown):
            for role, unit in min(fitting, key=self._oddness).items():
                self._set(role, unit, f"the count in {counted.title!r} shows")
        elif not 1 / _FAR < counted.ratio < _FAR:
            is_a_unit = bool(self._units_that_give(counted.ratio, {"time", "current"} - self._confirmed))
            self._disagree("current", counted, is_grave=is_a_unit and not 0.05 < counted.ratio < 20)

    def _units_that_give(self, ratio: float, roles: set[str]) -> list[dict[str, str]]:
        free: list[str] = [role for role in ("time", "current") if role in roles]
        choices = (dict(zip(free, each, strict=True)) for each in product(*(_UNITS[role] for role in free)))
        return [c for c in choices if _agree(math.prod(self._factor(*item) for item in c.items()), ratio)]

    def _oddness(self, units: dict[str, str]) -> float:
        """How many decades these units put the log from a few amperes, sampled every second or so."""
        usual = {
            "time": float(np.median(np.abs(np.diff(self._series["time"])))),
            "current": physics.typical_load(np.nan_to_num(self._series["current"])) / 3,
        }
        return sum(abs(np.log10(usual[role] * self._factor(role, unit))) for role, unit in units.items())

    def _check_physics(self, runs_down: bool) -> None:
        known = np.isfinite(self._series["current"]) & (self._series["voltage"] > 0)
        if not known.any():
            return
        is_wild = wild_rows(self._series["current"][known], self._series["voltage"][known])
        # A short pulse is no fault, and may be the only load that there is.
        if self._series["current"][known][~is_wild].any():
            known[known] = ~is_wild
        current, volts = self._series["current"][known], self._series["voltage"][known]
        load = physics.typical_load(current)
        beside_millivolts = self._units["voltage"] == _UNITS["voltage"]["mV"] and "current" in self._unknown
        if physics.is_too_large_for_amps(current, volts) or (beside_millivolts and load >= 100):
            self._infer("current", "mA", f"such a battery cannot carry {load:,.0f} A")
        elif (current % 1).any():
            self._unknown.discard("current")  # A logger of milliamperes seldom writes decimals.
        if not runs_down or self._units.get("time") not in (None, Unit()):
            return
        t, current = self._series["time"][known], self._series["current"][known]
        if physics.is_too_long_for_seconds(t, current, volts):
            self._infer("time", "ms", "such a battery cannot hold what would flow if it were in s")

    def _require_volts(self) -> None:
        """Refuse bare millivolts where nothing shows the current's unit either."""
        column, volts = self._columns["voltage"], self._series["voltage"]
        first = self._table.first_value(column)
        is_one_wild_row = "voltage" in self._unknown and (volts < _MOST_VOLTS).sum() > len(volts) / 2
        if re.fullmatch(r"\d{4,}(?:\.0*)?", first) and float(first) > _MOST_VOLTS and not is_one_wild_row:
            raise InputError(
                f"{self._table.name}: {column.title} starts at {first}, in no stated unit; "
                "give the units, as in --column-unit voltage=mV --column-unit current=mA"
            )

    def _factor(self, role: str, unit: str) -> float:
        return float(_UNITS[role][unit].scale / (self._units[role] or Unit()).scale)

    def _confirm(self, *roles: str) -> None:
        self._confirmed.update(roles)
        self._unknown.difference_update(roles)

    def _infer(self, role: str, unit: str, why: str) -> None:
        """What is merely impossible settles a missing unit, but does not overrule a stated one."""
        if role in self._confirmed:
            return
        if role in self._unknown:
            self._set(role, unit, why)
        else:
            cure = f"give its unit with --column-unit {role}=UNIT, such as {unit}"
            self.doubts.append(
                Doubt(f"{self._columns[role].title!r} seems mislabelled, since {why}; {cure}", True)
            )

    def _set(self, role: str, name: str, why: str) -> None:
        factor, unit, layout = self._factor(role, name), _UNITS[role][name], self.layout
        self._confirm(role)
        if factor == 1:
            return
        against = ", against its title" if self._units[role] else ""
        said = f"{self._columns[role].title!r} is read in {name}{against}, as {why}"
        self.doubts.append(Doubt(f"{said}; if that is wrong, give --column-unit {role}=UNIT"))
        self._series[role], self._units[role] = self._series[role] * factor, unit
        if role == "time" and layout.time:
            self.layout = layout._replace(time=replace(layout.time, unit=unit))
        else:
            reading = replace(layout.readings[role], unit=unit)
            self.layout = layout._replace(readings={**layout.readings, role: reading})

    def _disagree(self, role: str, witness: Ratio, is_grave: bool) -> None:
        what, title = "time" if role == "time" else "charge", self._columns[role].title
        said = f"{witness.title!r} shows {witness.ratio:.3g} times as much {what} as {title!r} does"
        cure = "check their units, and give them with --column-unit time=UNIT or current=UNIT"
        self.doubts.append(Doubt(f"{said}; {cure}", is_grave))


def states_units(table: Table, layout: Layout) -> bool:
    """Whether there is no unit to find, so that a short look at the rows is enough to check them."""
    time = layout.time
    is_time_clear = not time or time.unit or not _is_bare(first_time(table, time.column))
    return bool(is_time_clear) and all(layout.readings[role].unit for role in ("current", "voltage"))


def _is_bare(cell: str) -> bool:
    """Whether the cell is a number with no unit."""
    return _BARE_NUMBER.fullmatch(unicodedata.normalize("NFKC", cell)) is not None


def _agree(a: float, b: float) -> bool:
    return 1 / _CLOSE < a / b < _CLOSE
