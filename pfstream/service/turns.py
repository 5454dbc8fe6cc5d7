"""What comes out of an asset: plain data, fit to cross to another thread or process."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pfstream.model import Model
from pfstream.prognosis.distribution import EventTime
from pfstream.service.history import Block
from pfstream.service.saved import Checkpoint
from pfstream.service.topics import Outbound
from pfstream.service.trail import Glimpse
from pfstream.tracker.results import Event, encode

# Publishing an empty payload removes a retained message from the broker.
WITHDRAWN = ""


class Report(NamedTuple):
    """An asset as of its last turn. It is replaced whole, so any thread may read it."""

    asset: str
    model: Model | None = None
    """One of the catalogue's, which every process has."""
    state: Mapping[str, Any] | None = None
    prediction_number: int = 0
    last_arrival: float | None = None
    accepted: int = 0
    refused: Mapping[str, int] = {}
    predictions: Mapping[str, int] = {}
    effective_size: float | None = None
    lasted: float = 0.0
    """The time in use since the standing prediction, which gave `event_time`."""
    event_time: EventTime | None = None

    def risk(self, within: float) -> float | None:
        """As `Step.risk`."""
        if self.state and self.state["status"] == "failed":
            return 1.0
        return self.event_time.risk(self.lasted, within) if self.event_time else None


@dataclass
class Turn:
    """What came of one turn's work on an asset.

    Store `announced` and `checkpoint` only once the broker has the messages, or a crash would lose them.
    """

    asset: str
    messages: list[tuple[Outbound, str]] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    """Tracebacks."""
    announced: int = 0
    """If not 0, the position up to which every event and prediction has now been given out."""
    checkpoint: Checkpoint | None = None
    block: Block | None = None
    glimpse: Glimpse | None = None
    """For the page: the state in which the turn ended, if it gave one."""

    def announce(self, event: Event) -> None:
        self.messages.append(("event", encode(event.to_message())))
        self.events.append(event)
