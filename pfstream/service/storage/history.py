"""An asset's lasting history as rows, in a bounded number of slots.

The rows of a series are numbered from 1, and a new row overwrites the slot of an old one. Nothing is read or
deleted to thin a history, and writing a row twice does no harm. So a recovery may replay samples whose rows
are stored already.
"""

import json
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

# The slots of the series that thin out with age, and of those that keep only their newest rows.
THINNED = {"states": 600, "events": 600, "runs": 600}
# Refusals are apart, so that a broken device displaces no other event.
# A row of `lives` says where a life begins in the journal, and what its model read.
# The one row of `writer` is the state from which the history goes on if the asset loses its checkpoint.
NEWEST = {"refusals": 50, "lives": 1000, "writer": 1}


class Row(NamedTuple):
    series: str
    slot: int
    number: int
    body: str
    """JSON. It does not name the asset, so a renamed asset keeps its rows."""


Rows = dict[tuple[str, int], Row]
"""Keyed by series and slot, so even rows that wait to be stored are bounded."""


def keyed(rows: Iterable[Row]) -> Rows:
    return {(row.series, row.slot): row for row in rows}


def writer_in(rows: Iterable[Row]) -> str | None:
    return next((row.body for row in rows if row.series == "writer"), None)


class Selection(NamedTuple):
    """A part of a history. Both bounds on `t` are included."""

    first: float = -math.inf
    last: float = math.inf
    life: int | None = None
    run: int | None = None

    def has(self, item: dict[str, Any]) -> bool:
        if self.life not in (None, item["life"]) or self.run not in (None, item["run"]):
            return False
        if item["t"] is None:
            return math.isinf(self.first) and math.isinf(self.last)
        end = item["end"] if "end" in item else item["t"]
        return bool(item["t"] <= self.last and (end is None or end >= self.first))


def read_history(rows: Iterable[Row], selection: Selection) -> dict[str, list[dict[str, Any]]]:
    """The `states`, `events` and `runs`, each in the order in which they happened."""
    found: dict[str, list[tuple[float, dict[str, Any]]]] = {"states": [], "events": [], "runs": []}
    rows = sorted(rows, key=lambda row: row.number)
    reads = {row.number: json.loads(row.body)["reads"] for row in rows if row.series == "lives"}
    for row in rows:
        if row.series in ("writer", "lives"):
            continue
        item = json.loads(row.body)
        item["time_unit"] = (reads.get(item["life"]) or {}).get("time_unit")
        # A refusal says which event it followed.
        place = item.pop("after") + 0.5 if row.series == "refusals" else row.number
        if item.get("outcome") != "withdrawn" and selection.has(item):
            found["events" if row.series == "refusals" else row.series].append((place, item))
    return {name: [item for _, item in sorted(items, key=lambda x: x[0])] for name, items in found.items()}
