"""The quantities that a header can name, and the units they come in."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property


@dataclass(frozen=True)
class Unit:
    """A reading `x` is `(x + offset) * scale` in the quantity's base unit."""

    scale: Fraction = Fraction(1)
    offset: float = 0.0
    counts_cycles: bool = False

    def convert(self, reading: float) -> float:
        # Two steps, so that 4100 mV is exactly the float 4.1.
        return (reading + self.offset) * self.scale.numerator / self.scale.denominator


@dataclass(frozen=True)
class Quantity:
    names: tuple[str, ...]  # lower case, without spaces or punctuation
    units: Mapping[str, Unit]

    @cached_property
    def spellings(self) -> Mapping[str, str]:
        """Every name, alone or with a unit after it, and that unit."""
        # A single letter needs its gap: `t_s` is seconds, but `tmin` is not minutes.
        joined = {
            f"{name}{' ' if len(name) == 1 else ''}{link}{unit}": unit
            for name in self.names
            for unit in self.units
            for link in ("", "in")
        }
        return joined | {name: name if name in self.units else "" for name in self.names}


def words(text: str) -> list[str]:
    """`Time (µs)` is `["time", "us"]`."""
    return re.findall(
        r"[^\W_]+|%", unicodedata.normalize("NFKC", text.replace("º", "")).casefold().translate(_MU)
    )


def squash(text: str) -> str:
    """The form in which names and units are compared: no case, spaces or punctuation."""
    return "".join(words(text))


def _spelt(units: Mapping[str, Unit]) -> Mapping[str, Unit]:
    return {spelling: unit for spellings, unit in units.items() for spelling in spellings.split()}


_MU = str.maketrans("μ", "u")
_CENTI, _MILLI, _MICRO = Unit(Fraction(1, 100)), Unit(Fraction(1, 10**3)), Unit(Fraction(1, 10**6))

TIME_UNITS = _spelt(
    {
        "s sec secs second seconds": Unit(),
        "ms msec millis milliseconds": _MILLI,
        "us usec micros microseconds": _MICRO,
        "ns nanoseconds": Unit(Fraction(1, 10**9)),
        "min mins minute minutes": Unit(Fraction(60)),
        "h hr hrs hour hours": Unit(Fraction(3600)),
        "d day days": Unit(Fraction(86400)),
        "cycle cycles": Unit(counts_cycles=True),
        "kcycles kilocycles": Unit(Fraction(1000), counts_cycles=True),
    }
)

# A cycler's plain "time" may restart each step, so these names come first.
WHOLE_TEST = Quantity(
    (
        *("testtime", "totaltime", "cumulativetime", "elapsed", "elapsedtime", "timeelapsed", "progtime"),
        *("programtime", "timesincestart"),
    ),
    TIME_UNITS,
)
ELAPSED = Quantity(
    (
        *(
            "time",
            "t",
            *WHOLE_TEST.names,
            "runtime",
            "operatingtime",
            "operating",
            "age",
            "uptime",
            "timeboot",
        ),
        *("seconds", "secs", "millis", "milliseconds", "micros", "minutes", "hours", "days"),
        *("timeofday", "zeit", "tiempo", "tijd", "时间"),
    ),
    TIME_UNITS,
)
CALENDAR = Quantity(
    (
        *(
            "timestamp",
            "datetime",
            "date",
            "timeutc",
            "datetimeutc",
            "unixtime",
            "dateandtime",
            "timestamputc",
        ),
        *(
            "utc",
            "utctime",
            "localtime",
            "systemtime",
            "absolutetime",
            "realtime",
            "epochtime",
            "unixtimestamp",
        ),
        *("datum", "zeitstempel", "fecha", "日期"),
    ),
    TIME_UNITS,
)
STEP_TIME = Quantity(("steptime", "relativetime", "steptimeelapsed"), TIME_UNITS)
CYCLES = Quantity(("cycle", "cycles", "cycleindex", "cyclenumber", "cycleno", "cyclecount"), TIME_UNITS)

# Keyed by the names that payloads use.
READINGS: Mapping[str, Quantity] = {
    "current": Quantity(
        ("current", "i", "amps", "batterycurrent", "packcurrent", "cellcurrent"),
        _spelt(
            {"a amp amps ampere amperes": Unit(), "ma mamps milliamps": _MILLI, "ua": _MICRO, "ca": _CENTI}
        ),
    ),
    "voltage": Quantity(
        ("voltage", "v", "u", "volts", "batteryvoltage", "packvoltage", "cellvoltage"),
        _spelt({"v volt volts": Unit(), "mv mvolts millivolts": _MILLI, "uv": _MICRO, "cv": _CENTI}),
    ),
    "temperature_c": Quantity(
        ("temperature", "temp", "t", "batterytemperature", "celltemperature"),
        _spelt(
            {
                "c degc celsius": Unit(),
                "k kelvin": Unit(offset=-273.15),
                "f degf fahrenheit": Unit(Fraction(5, 9), -32.0),
            }
        ),
    ),
    "speed_rpm": Quantity(
        ("speed", "rpm", "shaftspeed"), _spelt({"rpm 1min revmin": Unit(), "hz": Unit(Fraction(60))})
    ),
}

UNIT_WORDS = frozenset(TIME_UNITS).union(*(quantity.units for quantity in READINGS.values()))
