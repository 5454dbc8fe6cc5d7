"""Numbers and times as a person would say them. What programs read, such as JSON, does not come here."""

import math
from datetime import UTC, datetime

from pfstream.sample import LARGEST_VALUE, SECONDS_PER_UNIT

_MINUTE, _HOUR, _DAY = (SECONDS_PER_UNIT[unit] for unit in ("min", "h", "d"))
_YEAR = 365.25 * _DAY
# A clock in this range of seconds counts from 1970: these are the years 2001 to 2100.
_FIRST_DATE, _LAST_DATE = 1e9, 4.1e9


def figure(number: float, digits: int = 3) -> str:
    """Round to this many digits, but write a large number out in full.

    >>> figure(0.012345), figure(1972800.4), figure(1234.56, 5)
    ('0.0123', '1,972,800', '1,234.6')
    """
    return f"{number:,.0f}" if 10 ** (digits - 1) <= abs(number) < LARGEST_VALUE else f"{number:,.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def duration(length: float, unit: str = "s", digits: int = 3) -> str:
    """A length of time. Seconds give way to a larger unit; any other unit is the user's choice, and stays.

    >>> duration(45), duration(1640), duration(11520), duration(1972800), duration(1200, "cycle")
    ('45 s', '27.3 min', '3 h 12 min', '22.8 days', '1,200 cycles')
    """
    if unit != "s" or not 2 * _MINUTE <= length < LARGEST_VALUE:
        return _in_unit(length, unit, digits)
    if length >= 2 * _YEAR:
        return f"{figure(length / _YEAR)} years"
    if length >= 3 * _DAY:
        return f"{figure(length / _DAY)} days"
    hours, minutes = divmod(round(length / _MINUTE), 60)
    if not hours:
        return f"{figure(round(length / _MINUTE, 1))} min"
    return f"{hours} h {minutes} min" if minutes else f"{hours} h"


def exact_duration(length: float, unit: str = "s") -> str:
    """A length that may be checked against a log, so that its figure stays.

    >>> exact_duration(812.5), exact_duration(1972800)
    ('812.5 s', '1,972,800 s, or 22.8 days')
    """
    exact = _in_unit(length, unit, 7)
    return f"{exact}, or {duration(length)}" if unit == "s" and _HOUR <= length < LARGEST_VALUE else exact


def moment(t: float, unit: str = "s", to_the_hour: bool = False) -> str:
    """A time on an asset's clock. Seconds give way to larger units, or to the date.

    >>> moment(812.5), moment(11520), moment(1973100), moment(1.8e9), moment(120, "cycle")
    ('13.5 min', '3 h 12 min', '22 d 20 h 5 min', '2027-01-15 08:00:00 UTC', 'cycle 120')
    >>> moment(1973100, to_the_hour=True)
    '22 d 20 h'
    """
    if unit == "cycle":
        return f"cycle {figure(t, 4)}"
    if unit != "s" or not 0 <= t < _LAST_DATE:
        return _in_unit(t, unit, 4)
    if t < _HOUR:
        return duration(t)
    if t >= _FIRST_DATE:
        return datetime.fromtimestamp(math.floor(t), UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
    hours, minutes = (round(t / _HOUR), 0) if to_the_hour else divmod(round(t / _MINUTE), 60)
    days, hours = divmod(hours, 24)
    return " ".join(f"{n:,} {name}" for n, name in ((days, "d"), (hours, "h"), (minutes, "min")) if n)


def exact_moment(t: float, unit: str = "s") -> str:
    """A time by which a row of a log may be found, so that its figure stays.

    >>> exact_moment(812.5), exact_moment(1972800), exact_moment(120, "cycle")
    ('812.5 s', '1,972,800 s, or 22 d 20 h', 'cycle 120')
    """
    if unit == "cycle":
        return f"cycle {figure(t, 7)}"
    exact = _in_unit(t, unit, 7)
    return f"{exact}, or {moment(t)}" if unit == "s" and _HOUR <= t < _LAST_DATE else exact


def _in_unit(number: float, unit: str, digits: int) -> str:
    text = figure(number, digits)
    return f"{text} {'cycles' if unit == 'cycle' and text != '1' else unit}"
