"""All the assets, and whose turn it is."""

from collections import deque
from collections.abc import Callable, Iterable
from functools import partial

from pfstream.service.asset import CHECKPOINT_SAMPLES, Asset
from pfstream.service.catalogue import Catalogue
from pfstream.service.history import Block
from pfstream.service.inbox import Delivery, Inbox
from pfstream.service.turns import Report


class Fleet:
    """Serves assets round-robin. No I/O, and no clock."""

    def __init__(
        self,
        catalogue: Catalogue,
        seed: int,
        inbox_bytes: float,
        recall: Callable[[str, float], Iterable[Block]] = lambda asset, t: (),
        checkpoint_samples: int = CHECKPOINT_SAMPLES,
    ) -> None:
        self.assets: dict[str, Asset] = {}
        self.line: deque[Asset] = deque()
        self.held: deque[Asset] = deque()
        """Those that must predict, and let the others go first."""
        self._in_line: set[str] = set()
        self._new_asset: Callable[[str], Asset] = lambda name: Asset(
            name, catalogue, seed, Inbox(inbox_bytes), partial(recall, name), checkpoint_samples
        )

    def asset(self, name: str) -> Asset:
        if name not in self.assets:
            self.assets[name] = self._new_asset(name)
        return self.assets[name]

    def deliver(self, name: str, delivery: Delivery) -> None:
        self.asset(name).inbox.put(delivery)
        self.call(name)

    def call(self, name: str) -> None:
        """Put an asset in line, unless it is already."""
        if name not in self._in_line:
            self._in_line.add(name)
            self.line.append(self.asset(name))

    @property
    def next_in_line(self) -> Asset | None:
        """The asset to serve. It stays at the front until `end_turn`."""
        return self.line[0] if self.line else None

    def end_turn(self) -> None:
        asset = self.line.popleft()
        if asset.must_predict:
            self.held.append(asset)
        elif asset.backlog:
            self.line.append(asset)
        else:
            self._in_line.remove(asset.name)

    def release(self) -> Asset:
        """Bring the asset that has been held longest to the front of the line."""
        self.line.appendleft(self.held.popleft())
        return self.line[0]

    def reports(self) -> list[Report]:
        return [asset.report for asset in self.assets.values()]
