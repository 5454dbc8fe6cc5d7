"""All the assets of one consumer, and the order in which they are served."""

from collections import deque
from collections.abc import Callable

from pfstream.service.assets.asset import Asset
from pfstream.service.storage.records import JournalEntry


class Fleet:
    """Serves assets round-robin. One that must predict lets the others go first."""

    def __init__(self, new_asset: Callable[[str], Asset]) -> None:
        self.assets: dict[str, Asset] = {}
        self.filter_queue: deque[Asset] = deque()
        self.prediction_queue: deque[Asset] = deque()
        self._queued: set[str] = set()
        self._new_asset = new_asset

    @property
    def waiting(self) -> list[Asset]:
        return [*self.filter_queue, *self.prediction_queue]

    def asset(self, name: str) -> Asset:
        if name not in self.assets:
            self.assets[name] = self._new_asset(name)
        return self.assets[name]

    def deliver(self, name: str, entry: JournalEntry) -> None:
        self.asset(name).inbox.put(entry)
        self.schedule(name)

    def schedule(self, name: str) -> None:
        if name not in self._queued:
            self._queued.add(name)
            self.filter_queue.append(self.asset(name))

    def requeue(self, asset: Asset) -> None:
        """Put an asset that has just been served at the back of a queue, if it has more to do."""
        if asset.must_predict:
            self.prediction_queue.append(asset)
        elif asset.backlog:
            self.filter_queue.append(asset)
        else:
            self._queued.remove(asset.name)
