"""All the assets, and whose turn it is."""

from collections import deque

from pfstream.service.asset import Asset, Report
from pfstream.service.catalogue import Catalogue
from pfstream.service.inbox import Delivery, Inbox


class Fleet:
    """Serves assets round-robin. Its methods belong to one thread; `Asset.take_turn` may run on another."""

    def __init__(self, catalogue: Catalogue, seed: int, backlog_bytes: float) -> None:
        self._catalogue = catalogue
        self._seed = seed
        self._backlog_bytes = backlog_bytes
        self._assets: dict[str, Asset] = {}
        self._line: deque[Asset] = deque()
        self._in_line: set[str] = set()

    def deliver(self, name: str, delivery: Delivery) -> None:
        if name not in self._assets:
            self._assets[name] = Asset(name, self._catalogue, self._seed, Inbox(self._backlog_bytes))
        asset = self._assets[name]
        asset.inbox.put(delivery)
        if name not in self._in_line:
            self._in_line.add(name)
            self._line.append(asset)

    @property
    def next_in_line(self) -> Asset | None:
        """The asset to serve. It stays at the front until `end_turn`."""
        return self._line[0] if self._line else None

    def end_turn(self) -> None:
        asset = self._line.popleft()
        if asset.backlog:
            self._line.append(asset)
        else:
            self._in_line.remove(asset.name)

    @property
    def backlog(self) -> int:
        """Messages not yet worked through."""
        return sum(max(asset.backlog, 1) for asset in self._line)

    def reports(self) -> list[Report]:
        return [asset.report for asset in self._assets.values()]
