"""What a user can say about a log when the file itself does not."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

DecimalMark = Literal["point", "comma"]
DateOrder = Literal["day-first", "month-first"]
Sign = Literal["discharge-positive", "discharge-negative"]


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
