"""The titles and units of a vehicle's speed and distance.

A log has many speeds and lengths that are not the vehicle's: a fan's, the wind's, a limit, an average, the
range left, the altitude. So a title counts only if every word in it is known.
"""

import re
from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple

from pfstream.ingest.columns.titles import Column, Quantity, Unit, spelt, split_title, squash, word_set

SPEED, DISTANCE = "speed_kmh", "distance_km"

KM = KMH = Unit()
MILE = MPH = Unit(Fraction("1.609344"))
METRE, METRE_A_SECOND = Unit(Fraction(1, 1000)), Unit(Fraction("3.6"))

_SPEEDS = {
    "kmh kph kmph kmhr kmperh kmperhour kilometersperhour kilometresperhour": KMH,
    "mph mih milesh milesperhour": MPH,
    "knots knot kn kt kts": Unit(Fraction("1.852")),
}
_DISTANCES = {"km kms kilometer kilometers kilometre kilometres": KM, "mi mile miles": MILE}
# A title may be one of these units alone, as `mph` and `total_km` are. A bare `ms` or `m` says too little.
_TELLING = {SPEED: spelt(_SPEEDS), DISTANCE: spelt(_DISTANCES)}
_PER_SECOND = "ms mps msec meterssecond meterspersec meterspersecond metrespersec metrespersecond"

MOTION: Mapping[str, Quantity] = {
    SPEED: Quantity(
        word_set("speed spd velocity vel sog geschwindigkeit vitesse velocidad velocità velocidade snelheid")
        | word_set("速度 车速"),
        spelt({**_SPEEDS, _PER_SECOND: METRE_A_SECOND, "cms": Unit(Fraction("0.036"))}),
    ),
    DISTANCE: Quantity(
        word_set("distance dist odometer odo mileage trip tripmeter strecke distanz kilometerstand")
        | word_set("kilométrage distancia distanza afstand 里程 总里程 累计里程"),
        spelt({**_DISTANCES, "m meter meters metre metres": METRE, "ft feet": Unit(Fraction("0.0003048"))}),
    ),
}

_BY_SATELLITE = "gps|gnss"
_WHOLE_LIFE = "total|odo|mileage|lifetime|kilometerstand|总|累计"
_OWN = "vehicle|veh|vhc|wheel|bike|car|ground|overground|obd|can|abs|current|actual|measured"
_ALSO = {SPEED: "", DISTANCE: "|total|trip|ride|session|lifetime|cumulative|travell?ed|driven|ridden|reading"}


def _pattern(role: str) -> re.Pattern[str]:
    word = f"(?:{_OWN}|{_BY_SATELLITE}{_ALSO[role]})"
    # Longer names come first, or an odometer would be an "odo" in metres.
    names, units = "|".join(sorted(MOTION[role].names, reverse=True)), "|".join(MOTION[role].units)
    return re.compile(f"{word}{{0,3}}?(?P<name>{names})?{word}{{0,2}}(?:(?:in)?(?P<unit>{units}))?")


_PATTERNS = {role: _pattern(role) for role in MOTION}


class Title(NamedTuple):
    """What a column's header says, if it is taken for a speed or for a distance."""

    is_named: bool
    unit: str
    """As stated, so perhaps unknown; empty if there is none."""
    is_by_satellite: bool
    is_whole_life: bool


def read_title(column: Column, role: str) -> Title:
    whole, below = squash(column.title), squash(column.unit_below)
    name, unit = split_title(column)
    if found := _PATTERNS[role].fullmatch(whole):
        unit = found["unit"] or below
        is_named = bool(found["name"]) or unit in _TELLING[role]
    elif found := _PATTERNS[role].fullmatch(squash(name)):
        is_named = bool(found["name"])
    else:
        said = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", column.title))
        endings = (squash("".join(said[start:])) for start in range(1, len(said)))
        unit = next((ending for ending in endings if ending in MOTION[role].units), below or unit)
        is_named = role == SPEED and whole.removesuffix(unit) == "v" and unit in MOTION[role].units
    return Title(is_named, unit, *(bool(re.search(each, whole)) for each in (_BY_SATELLITE, _WHOLE_LIFE)))


def symbol(role: str, unit: Unit) -> str:
    name = next(name for name, each in MOTION[role].units.items() if each == unit)
    return {"kmh": "km/h", "ms": "m/s", "cms": "cm/s"}.get(name, name)
