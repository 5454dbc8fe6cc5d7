"""ArduPilot's text logs, in which each line is one kind of message and `FMT` lines name their fields."""

import re
from collections.abc import Iterator

from pfstream.errors import InputError
from pfstream.ingest.formats.sheets import Record
from pfstream.ingest.formats.text import Line

OPENING = re.compile(r"FMT, ?\d+, ?\d+,")
_BATTERY = ("BAT", "CURR")  # the message's present name, and its former one
_TITLES = {"Inst": "unit", "Instance": "unit", "CurrTot": "Used (mAh)"}


def battery_records(lines: Iterator[Line], name: str) -> Iterator[Record]:
    """The battery's messages as a text table. Each battery monitor is a unit."""
    kind = None
    for number, line in lines:
        first, _, rest = line.partition(",")
        if first == kind:
            yield number, rest
        elif first == "FMT" and kind is None:
            fields = [field.strip() for field in rest.split(",")]
            if len(fields) > 4 and fields[2] in _BATTERY:
                kind = fields[2]
                yield number, ",".join(_TITLES.get(title, title) for title in fields[4:]) + "\n"
    if kind is None:
        raise InputError(f"{name}: this ArduPilot log has no BAT messages; turn on its battery monitor")
