"""Where each of an asset's lives lies in its journal. They are numbered as the history numbers them."""

import json
import math
from contextlib import suppress
from typing import Any, NamedTuple

from pfstream.errors import SampleRefused
from pfstream.ingest.live.payloads import read_command
from pfstream.service.storage.store import Store

Place = tuple[float, int]
"""A record's place in the journal: its entry's position, and minus the number of records after it there."""

START: Place = (0, 0)
END: Place = (math.inf, 0)


class Life(NamedTuple):
    after: Place
    last: Place
    reads: dict[str, Any] | None
    """What its model read. None stands for the asset's present model."""


def find_lives(store: Store, asset: str) -> dict[int, Life]:
    """Those that the journal may still hold samples of."""
    rows = (json.loads(row.body) for row in store.history(asset, "lives"))
    known = {row["life"]: row for row in rows if row["after"]}
    # The first life has a row only if it had an estimate.
    starts = {} if known and min(known) > 2 else {1: START}
    starts |= {number: tuple(known[number]["after"]) for number in sorted(known)}
    # The daemon may not have come to the latest resets.
    starts |= enumerate(starts_by_reset(store, asset, starts[max(starts)]), max(starts) + 1)
    lives = {}
    for (number, after), last in zip(starts.items(), [*starts.values(), END][1:], strict=True):
        if store.has_samples(asset, after[0] + (after[1] == 0), last[0]):
            lives[number] = Life(after, last, known.get(number, {}).get("reads") if last != END else None)
    return lives


def starts_by_reset(store: Store, asset: str, after: Place = START, through: float = math.inf) -> list[Place]:
    """The resets that end a life. One that no sample precedes ends none."""
    starts = [after]
    for position, payload in store.commands(asset, after[0], through):
        with suppress(SampleRefused):
            if read_command(payload) == "reset" and store.has_samples(asset, starts[-1][0], position):
                starts.append((position, 0))
    return starts[1:]
