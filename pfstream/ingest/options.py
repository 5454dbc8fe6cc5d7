"""What a user can say about a log or a recording when the file itself does not."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from pfstream.errors import InputError

DecimalMark = Literal["point", "comma"]
DateOrder = Literal["day-first", "month-first"]
Sign = Literal["discharge-positive", "discharge-negative"]


def parse_number(text: str) -> float:
    """The number in a flag's text, or NaN, which fails the caller's check of its range."""
    try:
        return float(text)
    except ValueError:
        return math.nan


@dataclass(frozen=True)
class LogOptions:
    columns: Mapping[str, str] = field(default_factory=dict)  # role -> name in the header
    column_units: Mapping[str, str] = field(default_factory=dict)  # role -> unit, such as "mA"
    unit: str | None = None  # the one unit under test to read, of a log that holds several
    decimal: DecimalMark | None = None
    dates: DateOrder | None = None
    adapter: str | None = None  # a shipped one's name, a path, or "none"; recognised if not given
    sign: Sign | None = None
    row_rate_hz: float | None = None  # of a log with no time column


@dataclass(frozen=True)
class RecordingOptions:
    sample_rate_hz: float | None = None
    window: int | None = None  # points; with none, a file's own windows, or a second of one long waveform
    interval_s: float | None = None  # from the start of one window, or file, to the next
    channels: tuple[int, ...] = ()  # counted from 1; with none, all
    variable: str | None = None  # the array in a NumPy or MATLAB file
    log: LogOptions = field(default_factory=LogOptions)

    def __post_init__(self) -> None:
        given = {"--sample-rate": self.sample_rate_hz, "--window": self.window, "--interval": self.interval_s}
        for flag, value in (*given.items(), *(("--channel", channel) for channel in self.channels)):
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{flag} {value:g}: out of range; give a number above 0")
