"""Chooses and reads the speed and the distance in a battery's log.

Both are extras, so nothing here refuses a row or a log, unless a flag is wrong. A doubtful column is left
out with a note. Where the header leaves a doubt, the opening rows show which columns move, and in what unit.
"""

import math
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import product
from statistics import median

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.adapters import LogHints
from pfstream.ingest.columns.motion_titles import (
    DISTANCE,
    KM,
    KMH,
    METRE,
    METRE_A_SECOND,
    MILE,
    MOTION,
    MPH,
    SPEED,
    Title,
    read_title,
    symbol,
)
from pfstream.ingest.columns.numbers import NumberReader
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.titles import READINGS, Column, Unit, squash
from pfstream.ingest.formats.sheets import Cell, as_text
from pfstream.ingest.options import LogOptions

# These are all judgements.
_ENOUGH_MOVES = 200  # rows in which a column shows movement
_FEWEST_MOVES = 5  # With fewer, a distance is only good for telling metres from km.
_FASTEST_KMH = 400.0  # A typical speed above this is a shaft's, or is in some smaller unit.
_CLOSE, _FAR = 1.15, 5.0  # factors within which two columns agree, and past which they are unrelated
_AS_FINE = 0.8  # A distance that rises this share as often as the finest is as good.
_UNNOTICED_KM = 2.0  # Even an odometer in whole miles has moved by then.


@dataclass
class MotionColumn:
    role: str
    column: Column
    title: Title
    is_chosen: bool  # by a flag or an adapter
    unit: Unit | None = None
    basis: str = ""  # why this unit, if nothing states it
    readings: int = 0
    unreadable: int = 0
    first_fault: str = ""
    opening: list[float] = field(default_factory=list)  # as logged, and NaN where there is none
    rises: int = 0  # of a distance; for a speed, the rows that are not at rest
    falls: int = 0
    _latest: float = math.nan

    def note(self, number: float) -> None:
        self.opening.append(number)
        self.rises += abs(number) > 0 if self.role == SPEED else number > self._latest
        self.falls += self.role == DISTANCE and number < self._latest
        self._latest = self._latest if math.isnan(number) else number


class _Reader:
    """Reads one column, and gives NaN for whatever is no number."""

    def __init__(self, table: Table, column: Column, options: LogOptions, role: str, unit: Unit | None):
        units = MOTION[role].units if unit else dict.fromkeys(MOTION[role].units, Unit())
        self._read, self._index = NumberReader(table, column, options.decimal, unit, units).read, column.index
        self._is_ambiguous, self.fault = False, ""

    def __call__(self, cells: Sequence[Cell]) -> float:
        if self._is_ambiguous:
            return math.nan
        self.fault = ""
        try:
            return self._read(cells[self._index]) if self._index < len(cells) else math.nan
        except (SampleRefused, InputError) as error:
            # A column whose decimal mark is in doubt stays so, and each look at it costs a thousand rows.
            self._is_ambiguous, self.fault = isinstance(error, InputError), str(error)
            return math.nan


class Motion:
    """The columns that were `taken`, by role, and those `left_out`, each with the reason.

    `chosen` has the columns that a flag or an adapter names, and `free` those with no other role. `opening`
    yields the first rows with their times in hours, and is read only as far as there is a doubt.
    """

    def __init__(
        self,
        table: Table,
        options: LogOptions,
        hints: LogHints,
        chosen: dict[str, list[Column]],
        free: Sequence[Column],
        opening: Iterable[tuple[float, Sequence[Cell]]],
    ) -> None:
        self._table, self._options, self._hints = table, options, hints
        self.left_out: list[tuple[Column, str]] = []
        self._hours: list[float] = []
        rivals = {role: list(self._candidates(role, chosen.get(role), free)) for role in MOTION}
        if any(len(each) > 1 or not all(map(_is_certain, each)) for each in rivals.values()):
            self._watch(opening, rivals)
        speed = _best_speed(self._without_doubts(rivals[SPEED], None))
        distance = _best_distance(self._without_doubts(rivals[DISTANCE], speed))
        if speed and distance and not self._match_units(speed, distance):
            self._leave_out(distance, f"it does not fit {speed.column.title!r} in any usual unit")
            distance = None
        self.taken = {each.role: each for each in (speed, distance) if each}
        for each in self.taken.values():
            self._assume_unit(each)
        self._readers = [
            (each, _Reader(table, each.column, options, role, each.unit)) for role, each in self.taken.items()
        ]

    def add_to(self, values: dict[str, float], cells: Sequence[Cell]) -> None:
        for each, read in self._readers:
            if not math.isnan(number := read(cells)):
                values[each.role] = number
                each.readings += 1
            elif read.fault:
                each.unreadable += 1
                each.first_fault = each.first_fault or read.fault

    def _candidates(
        self, role: str, chosen: list[Column] | None, free: Sequence[Column]
    ) -> Iterator[MotionColumn]:
        units, given = MOTION[role].units, self._options.column_units.get(role)
        symbols = ", ".join(symbol(role, unit) for unit in dict.fromkeys(units.values()))
        if given and squash(given) not in units:
            raise InputError(f"--column-unit {role}={given}: no such unit; use {symbols}")
        found = [
            MotionColumn(role, column, read_title(column, role), chosen is not None)
            for column in (free if chosen is None else chosen)
        ]
        named = [each for each in found if each.is_chosen or each.title.is_named]
        for each in found if role == SPEED and not named else ():
            if units.get(each.title.unit) in (KMH, MPH):
                self._leave_out(each, "its title does not say that it is the vehicle's speed")
        for each in named:
            stated = squash(given or "") or each.title.unit or squash(self._hints.units.get(role, ""))
            each.unit = units.get(stated or self._unit_in_cells(each.column))
            if each.unit or not stated:
                yield each
                continue
            doubt = f"is unclear ({stated}); give it with --column-unit {role}=UNIT, one of {symbols}"
            if role in self._options.columns:
                raise InputError(f"{self._table.name}: the unit of {each.column.title} {doubt}")
            if stated not in READINGS["speed_rpm"].units:
                self.left_out.append((each.column, f"its unit {doubt}"))

    def _unit_in_cells(self, column: Column) -> str:
        first = next(self._table.opening(), ())
        cell = as_text(first[column.index]) if column.index < len(first) else ""
        found = re.fullmatch(r"[-+\d.,\s]*\d\s*([^\W\d][^\d]*)", cell)
        return squash(found[1]) if found else ""

    def _watch(
        self, opening: Iterable[tuple[float, Sequence[Cell]]], rivals: dict[str, list[MotionColumn]]
    ) -> None:
        columns = [each for role in rivals.values() for each in role]
        readers = [_Reader(self._table, each.column, self._options, each.role, None) for each in columns]
        for hours, cells in opening:
            self._hours.append(hours)
            for each, read in zip(columns, readers, strict=True):
                each.note(read(cells))
            if all(max(each.rises for each in role) >= _ENOUGH_MOVES for role in rivals.values() if role):
                return

    def _without_doubts(self, rivals: list[MotionColumn], speed: MotionColumn | None) -> list[MotionColumn]:
        kept = []
        for each in rivals:
            doubt = _doubt_of_speed(each) if each.role == SPEED else self._doubt_of_distance(each, speed)
            if doubt and not (each.is_chosen or _is_certain(each)):
                self._leave_out(each, doubt)
            else:
                kept.append(each)
        return kept

    def _doubt_of_distance(self, distance: MotionColumn, speed: MotionColumn | None) -> str:
        if distance.falls >= max(_FEWEST_MOVES, distance.rises / 2):
            return "it does not count upwards"
        logged = [number for number in distance.opening if not math.isnan(number)]
        if speed and logged and not distance.rises and sum(self._travelled(speed)) > _UNNOTICED_KM:
            return "it stands still while the vehicle moves"
        is_whole = all(number.is_integer() for number in logged)
        is_bare_trip = squash(distance.column.title) == "trip" and not distance.unit
        if is_bare_trip and is_whole and distance.rises < (_FEWEST_MOVES if speed else _ENOUGH_MOVES):
            return "it may be a trip's number, or a flag"
        return ""

    def _leave_out(self, each: MotionColumn, doubt: str) -> None:
        cure = f"if it is the {each.role.split('_')[0]}, give --column {each.role}=NAME"
        self.left_out.append((each.column, f"{doubt}; {cure}"))

    def _travelled(self, speed: MotionColumn | None) -> Iterator[float]:
        """For each opening row, its time step times the logged speed, or else the time step alone."""
        steps = [later - earlier for earlier, later in zip(self._hours, self._hours[1:], strict=False)]
        longest = 10 * median([step for step in steps if step > 0] or [0.0])  # Anything longer is a gap.
        for row, step in enumerate([0.0, *steps]):
            rate = abs(speed.opening[row] + speed.opening[row - 1]) / 2 if speed and row else 1.0
            yield step * rate if 0 <= step <= longest and not math.isnan(rate) else 0.0

    def _pace(self, distance: MotionColumn, speed: MotionColumn | None) -> tuple[float, int]:
        """The logged distance for each unit that was `_travelled`, and the rises that show it."""
        rises, last, since = [], math.nan, 0.0
        for number, travelled in zip(distance.opening, self._travelled(speed), strict=False):
            since += travelled
            if number > last and not since and not speed:  # Rows that share a time count as one.
                continue
            if number > last and since > 0:
                rises.append((number - last, since))
            if not math.isnan(number) and number != last:
                last, since = number, 0.0
        rises = rises[1:] or rises  # The first began before the log did.
        typical = sorted(rise / over for rise, over in rises)[len(rises) // 2] if rises else math.nan
        usual = [(rise, over) for rise, over in rises if typical / _FAR <= rise / over <= typical * _FAR]
        pace = sum(rise for rise, _ in usual) / sum(over for _, over in usual) if usual else math.nan
        return (pace, len(usual)) if 0 < pace < math.inf else (math.nan, 0)

    def _match_units(self, speed: MotionColumn, distance: MotionColumn) -> bool:
        """Give a column with no unit the one in which the two agree. Return False if they cannot."""
        if speed.unit and distance.unit:
            return True
        pace, rises = self._pace(distance, speed)

        def misfit(units: tuple[Unit, Unit]) -> float:
            ratio = pace * float(units[1].scale / units[0].scale)
            return max(ratio, 1 / ratio) if ratio else math.inf

        usual_speed = speed.unit or (MPH if distance.unit == MILE else KMH)
        usual_distance = distance.unit or (MILE if speed.unit == MPH else KM)
        speeds = [speed.unit] if speed.unit else [usual_speed, KMH, METRE_A_SECOND, MPH]
        distances = [distance.unit] if distance.unit else [usual_distance, METRE, KM, MILE]
        best, is_shown = (usual_speed, usual_distance), False
        if rises:
            fitting = [units for units in product(speeds, distances) if misfit(units) <= _CLOSE]
            nearest = min(product(speeds[:1], distances[:2]), key=misfit)
            best = fitting[0] if fitting and rises >= _FEWEST_MOVES else nearest
            is_shown = misfit(best) <= _FAR
            if not is_shown and rises >= _FEWEST_MOVES and not (distance.unit or distance.is_chosen):
                return False
        # With neither unit stated, miles and mph agree as well as km and km/h do.
        is_assumed = not is_shown or (not speed.unit and not distance.unit and best == (KMH, KM))
        for each, other, unit in (speed, distance, best[0]), (distance, speed, best[1]):
            if not each.unit:
                each.unit, each.basis = unit, "assumed" if is_assumed else f"to fit {other.column.title!r}"
        return True

    def _assume_unit(self, each: MotionColumn) -> None:
        if each.unit:
            return
        pace, rises = self._pace(each, None) if each.role == DISTANCE else (0.0, 0)
        is_metres = rises >= _FEWEST_MOVES and pace > _FASTEST_KMH
        each.unit, each.basis = (METRE, "too fast for km") if is_metres else (Unit(), "assumed")


def _is_certain(each: MotionColumn) -> bool:
    return each.unit is not None and (each.is_chosen or each.column.title == each.role)


def _doubt_of_speed(speed: MotionColumn) -> str:
    moving = [abs(number) for number in speed.opening if abs(number) > 0]
    if not speed.unit and moving and median(moving) > _FASTEST_KMH:
        return f"it is typically {median(moving):g}, which is too fast for km/h"
    return ""


def _best_speed(speeds: list[MotionColumn]) -> MotionColumn | None:
    """One that moves; then the vehicle's own; then one with a unit."""
    return min(speeds, key=lambda s: (not s.rises, s.title.is_by_satellite, not s.unit), default=None)


def _best_distance(distances: list[MotionColumn]) -> MotionColumn | None:
    """The finest; then the vehicle's own; then an odometer, which also counts while the logger is off."""
    fine = _AS_FINE * max((each.rises for each in distances), default=0)
    return min(
        (each for each in distances if each.rises >= fine),
        key=lambda each: (each.title.is_by_satellite, not each.unit, not each.title.is_whole_life),
        default=None,
    )
