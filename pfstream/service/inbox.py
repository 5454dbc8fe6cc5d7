"""One asset's waiting messages: in order, bounded, and honest about what did not fit."""

import threading
from collections import deque
from dataclasses import dataclass

from pfstream.service.topics import Inbound

# What a waiting message costs beyond its payload, so that a flood of tiny ones is bounded too.
OVERHEAD_BYTES = 150


@dataclass(frozen=True, slots=True)
class Delivery:
    channel: Inbound
    payload: bytes
    arrived: float
    """Unix seconds."""

    @property
    def size(self) -> int:
        return len(self.payload) + OVERHEAD_BYTES


@dataclass(slots=True)
class Overflow:
    """Stands in the queue for a run of messages that were turned away."""

    messages: int = 1

    def describe(self) -> str:
        return (
            f"{self.messages} message(s) were set aside because this asset's backlog was full; "
            "send more slowly, or raise limits.backlog_mb"
        )


class Inbox:
    """The event loop puts, and the worker thread takes."""

    def __init__(self, capacity_bytes: float) -> None:
        self._room = capacity_bytes
        self._items: deque[Delivery | Overflow] = deque()
        self._lock = threading.Lock()

    def __len__(self) -> int:
        return len(self._items)

    def put(self, delivery: Delivery) -> None:
        with self._lock:
            if delivery.size <= self._room:
                self._room -= delivery.size
                self._items.append(delivery)
            elif self._items and isinstance(last := self._items[-1], Overflow):
                last.messages += 1
            else:
                self._items.append(Overflow())

    def take(self) -> Delivery | Overflow:
        with self._lock:
            item = self._items.popleft()
            if isinstance(item, Delivery):
                self._room += item.size
            return item
