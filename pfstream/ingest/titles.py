"""What a column's title says: the quantity that it names, how surely, and the unit."""

import re
from collections.abc import Iterable, Sequence

from pfstream.ingest.tables import Column
from pfstream.ingest.units import ELAPSED, READINGS, Quantity, squash, words

_NAMES_THAT_NEED_A_UNIT = ("t", "speed")  # time or temperature; a shaft's speed or a vehicle's
_TRAILING_UNIT = re.compile(r"(.+?)\s*(?:[(\[](.*)[)\]]|/(.*))")
_WORD_EDGE = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=[a-z]{3})(?=[A-Z])|(?<=[A-Za-z])(?=\d)")


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_STEMS = {
    "current": _set(
        "current curr cur amps amp amperage i a ma ibat ibatt ipack icell itot strom courant corriente "
        "corrente stroom 电流"
    ),
    "voltage": _set(
        "voltage volt volts vol potential u v mv vbat vbatt ubat ubatt vpack vcell ucell ecell utot vbus "
        "spannung tension tensión voltaje tensione tensão spanning 电压"
    ),
    "temperature_c": _set("temperature temp temperatur température temperatura 温度"),
}
_OF_THE_PACK = _set("battery batt bat pack bms akku batterie hv")
_NEUTRAL = _OF_THE_PACK | _set("measured meas actual latest total main terminal dc input in stack net")
_OF_A_CELL = _set("cell cells ch channel")
_OF_SOMETHING_ELSE = _set(
    "motor phase axis set setpoint target control command limit max maximum min minimum peak nominal rated "
    "charge charging charger chg discharge discharging dchg solar pv panel ac grid aux starter mid midpoint "
    "delta diff ripple cutoff ocv open throttle servo rx ref reference offset shunt output out"
)


def split_title(column: Column) -> tuple[str, str]:
    """`Current (mA)` and `I/mA` are a name and a unit."""
    found = _TRAILING_UNIT.fullmatch(column.title)
    return (found[1], squash(found[2] or found[3] or "")) if found else (column.title, "")


def names(column: Column, quantity: Quantity) -> bool:
    """Whether the column's title is one of the quantity's names."""
    name = _spelling(split_title(column)[0])
    if name in _NAMES_THAT_NEED_A_UNIT:
        unit = split_title(column)[1] or squash(column.unit_below)
        return name in quantity.names and (unit in quantity.units or (not unit and quantity is ELAPSED))
    # A full name counts even in a strange unit, so that the unit is asked for.
    return _spelling(column.title) in quantity.spellings or (len(name) > 1 and name in quantity.spellings)


def unit_in_title(column: Column, quantity: Quantity) -> str:
    if (spelling := _spelling(column.title)) in quantity.spellings:
        return quantity.spellings[spelling]
    name, unit = split_title(column)
    last = "".join(_words(name)[-1:])
    return unit or (last if last in quantity.units else "")


def titled(columns: Sequence[Column], title: str) -> list[Column]:
    """The columns of that title: to the letter, or but for case and punctuation, or but for a unit."""
    return (
        [column for column in columns if column.title == title]
        or [column for column in columns if squash(column.title) == squash(title)]
        or [column for column in columns if squash(split_title(column)[0]) == squash(title)]
    )


def likeliest(columns: Iterable[Column], role: str) -> list[Column]:
    """The columns whose titles say most surely that they hold a battery's reading."""
    ranked = [(rank, column) for column in columns if (rank := _rank(column, role)) is not None]
    best = min((rank for rank, _ in ranked), default=None)
    return [column for rank, column in ranked if rank == best]


def listed(columns: Sequence[Column], joint: str = ", ") -> str:
    titles = [column.title[:40] for column in columns if column.title]
    return joint.join(titles[:12]) + (f" and {len(titles) - 12} more" if len(titles) > 12 else "")


def _rank(column: Column, role: str) -> int | None:
    """0 for the pack's own reading, 1 for a cell's or a channel's, 2 for one known by its unit alone."""
    quantity, stems = READINGS[role], _STEMS.get(role, frozenset())
    name, unit = split_title(column)
    said = set(_words(name))
    others = said - stems - quantity.units.keys() - {"deg"}
    if role == "temperature_c":
        # A board, a motor and the air have temperatures too.
        is_ours = said & stems and others & (_OF_THE_PACK | {"cell"}) and others <= _NEUTRAL | _OF_A_CELL
        return 0 if is_ours else 1 if names(column, quantity) or (said & stems and not others) else None
    if names(column, quantity):
        return int("cell" in squash(name))
    if not stems or (unit and unit not in quantity.units) or others & _OF_SOMETHING_ELSE:
        return None
    if said & stems and others <= _NEUTRAL:
        return int("cell" in squash(name))
    if said & stems and all(word.isdigit() for word in others - _NEUTRAL - _OF_A_CELL):
        return 1
    stated = (
        unit
        or squash(column.unit_below)
        or (unit_in_title(column, quantity) if len(said & stems) > 1 else "")
    )
    return 2 if stated in quantity.units else None


def _words(text: str) -> list[str]:
    """`battVolts` and `cell1` are two words each."""
    return words(_WORD_EDGE.sub(" ", text))


def _spelling(text: str) -> str:
    first, *rest = words(text) or [""]
    return f"{first} {''.join(rest)}" if len(first) == 1 and rest else first + "".join(rest)
