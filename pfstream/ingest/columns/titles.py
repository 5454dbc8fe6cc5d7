"""The quantities and units that a header can name, and how surely a column's title names one."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property

LONGEST_TITLE = 200


@dataclass(frozen=True)
class Column:
    index: int
    title: str
    unit_below: str = ""  # from a row of units under the header

    def __post_init__(self) -> None:
        # Matching a title takes time that grows with the square of its length.
        object.__setattr__(self, "title", self.title[:LONGEST_TITLE])


@dataclass(frozen=True)
class Unit:
    """A reading `x` is `(x + offset) * scale` in the quantity's base unit."""

    scale: Fraction = Fraction(1)
    offset: float = 0.0
    counts_cycles: bool = False

    def convert(self, reading: float) -> float:
        # Multiply and then divide, so that 4100 mV is exactly the float 4.1.
        return (reading + self.offset) * self.scale.numerator / self.scale.denominator


@dataclass(frozen=True)
class Quantity:
    names: Collection[str]  # lower case, without spaces or punctuation
    units: Mapping[str, Unit]

    @cached_property
    def spellings(self) -> Mapping[str, str]:
        """Map every name, alone or followed by a unit, to that unit."""
        # A single letter needs a separator: `t_s` is seconds, but `tmin` is not minutes.
        joined = {
            f"{name}{' ' if len(name) == 1 else ''}{link}{unit}": unit
            for name in sorted(self.names)
            for unit in self.units
            for link in ("", "in")
        }
        return joined | {name: name if name in self.units else "" for name in self.names}


def words(text: str) -> list[str]:
    """Split a title into lower-case words: `Time (µs)` gives `["time", "us"]`."""
    return re.findall(
        r"[^\W_]+|%", unicodedata.normalize("NFKC", text.replace("º", "")).casefold().translate(_MU)
    )


def squash(text: str) -> str:
    """Drop case, spaces and punctuation, so that names and units can be compared."""
    return "".join(words(text))


def word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


def spelt(units: Mapping[str, Unit]) -> Mapping[str, Unit]:
    return {spelling: unit for spellings, unit in units.items() for spelling in spellings.split()}


_MU = str.maketrans("μ", "u")
_CENTI, _MILLI, _MICRO = Unit(Fraction(1, 100)), Unit(Fraction(1, 10**3)), Unit(Fraction(1, 10**6))

TIME_UNITS = spelt(
    {
        "s sec secs second seconds sek sekunde sekunden secondes segundos 秒": Unit(),
        "ms msec msecs millis millisec millisecs millisecond milliseconds millisekunden 毫秒": _MILLI,
        "us usec usecs micros microsec microsecs microsecond microseconds": _MICRO,
        "ns nsec nanos nanosecond nanoseconds": Unit(Fraction(1, 10**9)),
        "min mins minute minutes minuten minutos 分钟": Unit(Fraction(60)),
        "h hr hrs hour hours stunde stunden heures horas 小时": Unit(Fraction(3600)),
        "d day days tage": Unit(Fraction(86400)),
        "cycle cycles": Unit(counts_cycles=True),
        "kcycles kilocycles": Unit(Fraction(1000), counts_cycles=True),
    }
)

# A cycler's plain "time" may restart each step, so these names come first.
WHOLE_TEST = Quantity(
    word_set("testtime totaltime cumulativetime progtime programtime")
    | word_set("elapsed elapsedtime timeelapsed timesincestart"),
    TIME_UNITS,
)
ELAPSED = Quantity(
    frozenset(WHOLE_TEST.names)
    | word_set("time t runtime operatingtime operating age uptime timeboot timeofday zeit tiempo tijd 时间")
    | word_set("seconds secs msec millis millisecond milliseconds micros microseconds minutes hours days")
    | word_set("flighttime flytime osdflytime logtime sampletime timesinceboot"),
    TIME_UNITS,
)
CALENDAR = Quantity(
    word_set("timestamp datetime date dateandtime localtime systemtime absolutetime realtime epochtime")
    | word_set("unixtime unixtimestamp utc utctime timeutc datetimeutc timestamputc")
    | word_set("dpttime lastchanged lastupdated datum zeitstempel fecha 日期"),
    TIME_UNITS,
)
STEP_TIME = Quantity(("steptime", "relativetime", "steptimeelapsed"), TIME_UNITS)
CYCLES = Quantity(("cycle", "cycles", "cycleindex", "cyclenumber", "cycleno", "cyclecount"), TIME_UNITS)

# Keyed by the names that payloads use.
READINGS: Mapping[str, Quantity] = {
    "current": Quantity(
        ("current", "i", "amps", "mamps", "milliamps", "batterycurrent", "packcurrent", "cellcurrent"),
        spelt(
            {
                "a amp amps ampere amperes": Unit(),
                "ma mamp mamps milliamp milliamps milliampere milliamperes": _MILLI,
                "ua microamp microamps microampere microamperes": _MICRO,
                "ca": _CENTI,
            }
        ),
    ),
    "voltage": Quantity(
        (
            "voltage",
            "v",
            "u",
            "volts",
            "mvolts",
            "millivolts",
            "batteryvoltage",
            "packvoltage",
            "cellvoltage",
        ),
        spelt(
            {
                "v volt volts": Unit(),
                "mv mvolt mvolts millivolt millivolts": _MILLI,
                "uv": _MICRO,
                "cv": _CENTI,
            }
        ),
    ),
    "temperature_c": Quantity(
        ("temperature", "temp", "t", "batterytemperature", "celltemperature"),
        spelt(
            {
                "c degc celsius": Unit(),
                "k kelvin": Unit(offset=-273.15),
                "f degf fahrenheit": Unit(Fraction(5, 9), -32.0),
            }
        ),
    ),
    "speed_rpm": Quantity(
        ("speed", "rpm", "shaftspeed"), spelt({"rpm 1min revmin": Unit(), "hz": Unit(Fraction(60))})
    ),
}

UNIT_WORDS = frozenset(TIME_UNITS).union(*(quantity.units for quantity in READINGS.values()))


_NAMES_THAT_NEED_A_UNIT = ("t", "speed")  # time or temperature; a shaft's speed or a vehicle's
_TRAILING_UNIT = re.compile(r"(.+?)\s*(?:[(\[](.*)[)\]]|/(.*))")
_WORD_EDGE = re.compile(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=[a-z]{3})(?=[A-Z])|(?<=[A-Za-z])(?=\d)")


_STEMS = {
    "current": word_set(
        "current curr cur amps amp amperage i a ma ibat ibatt ipack icell itot strom courant corriente "
        "corrente stroom 电流"
    ),
    "voltage": word_set(
        "voltage volt volts vol potential u v mv vbat vbatt ubat ubatt vpack vcell ucell ecell utot vbus "
        "spannung tension tensión voltaje tensione tensão spanning 电压"
    ),
    "temperature_c": word_set("temperature temp temperatur température temperatura 温度"),
}
_OF_THE_PACK = word_set("battery batt bat pack bms akku batterie hv")
_NEUTRAL = _OF_THE_PACK | word_set("measured meas actual latest total main terminal dc input in stack net")
_OF_A_CELL = word_set("cell cells ch channel")
_OF_SOMETHING_ELSE = word_set(
    "motor phase axis set setpoint target control command limit max maximum min minimum peak nominal rated "
    "charge charging charger chg discharge discharging dchg solar pv panel ac grid aux starter mid midpoint "
    "delta diff ripple cutoff ocv open throttle servo rx ref reference offset shunt output out "
    # A logger, a radio and a receiver have batteries of their own.
    "tx txbat txbt txbatt transmitter radio rc remote receiver logger phone tablet rtc backup bec vcc mcu"
)


def split_title(column: Column) -> tuple[str, str]:
    """Split `Current (mA)` or `I/mA` into a name and a unit."""
    found = _TRAILING_UNIT.fullmatch(column.title)
    return (found[1], squash(found[2] or found[3] or "")) if found else (column.title, "")


def is_named(column: Column, quantity: Quantity) -> bool:
    """Whether the column's title is one of the quantity's names."""
    name = _spelling(split_title(column)[0])
    if name in _NAMES_THAT_NEED_A_UNIT:
        unit = split_title(column)[1] or squash(column.unit_below)
        return name in quantity.names and (unit in quantity.units or (not unit and quantity is ELAPSED))
    # A full name matches even with an unknown unit, so that the user is asked for the unit.
    return _spelling(column.title) in quantity.spellings or (len(name) > 1 and name in quantity.spellings)


def unit_in_title(column: Column, quantity: Quantity) -> str:
    if (spelling := _spelling(column.title)) in quantity.spellings:
        return quantity.spellings[spelling]
    name, unit = split_title(column)
    last = "".join(_words(name)[-1:])
    return unit or (last if last in quantity.units else "")


def titled(columns: Sequence[Column], title: str) -> list[Column]:
    """Find the columns with this title: exactly, else ignoring case and punctuation, else a unit too."""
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


def has_battery_readings(columns: Sequence[Column]) -> bool:
    return all(likeliest(columns, role) for role in ("current", "voltage"))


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
        # A board, a motor and the air have temperatures too, so prefer one that names the battery.
        is_battery = said & stems and others & (_OF_THE_PACK | {"cell"}) and others <= _NEUTRAL | _OF_A_CELL
        return 0 if is_battery else 1 if is_named(column, quantity) or (said & stems and not others) else None
    if is_named(column, quantity):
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
