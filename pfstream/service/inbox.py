"""An asset's messages as the journal keeps them, and the few of them that wait in memory."""

import json
from collections import deque
from typing import Literal, NamedTuple

from pfstream.errors import SampleRefused

# What a waiting message costs beyond its payload, so that a flood of tiny ones is bounded too.
OVERHEAD_BYTES = 150


class Delivery(NamedTuple):
    channel: Literal["sample", "command", "refusal"]
    payload: bytes
    arrived: float
    """Unix seconds."""
    position: int = 0
    """In the journal, once it is there. An asset's positions rise, with gaps."""

    @classmethod
    def refusing(cls, refusal: SampleRefused, arrived: float) -> "Delivery":
        """Stands in the journal for a message that was turned away, so that a replay counts it too."""
        return cls("refusal", json.dumps([refusal.reason, str(refusal)]).encode(), arrived)

    @property
    def refusal(self) -> SampleRefused:
        return SampleRefused(*json.loads(self.payload))

    @property
    def size(self) -> int:
        return len(self.payload) + OVERHEAD_BYTES


class Inbox:
    """In order. `room` is advice to whoever fills it: the rest can wait in the journal."""

    def __init__(self, capacity_bytes: float) -> None:
        self.room = capacity_bytes
        self._items: deque[Delivery] = deque()

    def __len__(self) -> int:
        return len(self._items)

    @property
    def oldest(self) -> Delivery:
        return self._items[0]

    def put(self, delivery: Delivery) -> None:
        self.room -= delivery.size
        self._items.append(delivery)

    def take(self) -> Delivery:
        delivery = self._items.popleft()
        self.room += delivery.size
        return delivery
