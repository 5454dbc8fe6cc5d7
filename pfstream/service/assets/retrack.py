"""An asset tracked again from its journal, beside the one whose last answer stays up meanwhile."""

import json
from collections.abc import Callable

from pfstream.service.assets.asset import Asset
from pfstream.service.storage.records import JournalEntry


class Retrack:
    """Its owner feeds it the asset's entries after `fed_to`, while it `is_hungry`."""

    def __init__(self, new_asset: Callable[[], Asset], until: int) -> None:
        """`until` is the position of the command that asked for it."""
        self.asset, self._new_asset, self._until = new_asset(), new_asset, until
        self.fed_to = self._first = 0

    @property
    def is_hungry(self) -> bool:
        return self.fed_to < self._until and not self.asset.backlog

    @property
    def is_done(self) -> bool:
        return self.fed_to >= self._until and not self.asset.backlog

    @property
    def progress(self) -> float:
        """The share of the journal's span that has been tracked."""
        return max(self.asset.position - self._first, 0) / (self._until - self._first)

    def feed(self, entry: JournalEntry | None) -> bool:
        """Returns whether it wants more. None is the journal's end."""
        if entry is None or entry.position >= self._until:
            self.fed_to = self._until
            return False
        # One model tracks it all, so only what the device itself sent counts.
        if entry.channel in ("sample", "command", "refusal"):
            self.asset.put(entry)
        elif entry.channel == "forget" and is_in_force(entry, self.fed_to):
            self.asset = self._new_asset()  # a cluster's journal keeps what came before
        self.fed_to, self._first = entry.position, self._first or entry.position
        return True


def is_in_force(forget: JournalEntry, previous: int) -> bool:
    """A silent asset expires only if no entry has come between the worker's finding that and this one."""
    return bool(json.loads(forget.payload).get("after", previous) == previous)
