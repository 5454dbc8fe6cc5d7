"""What comes out of an asset. It is plain data, so it can be sent to another thread or process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pfstream.evaluation.record import TrackRecord
from pfstream.model import Model
from pfstream.prognosis.distribution import EventTime
from pfstream.reports.history import PlotPoint
from pfstream.service.storage.ids import first_id
from pfstream.service.storage.records import Checkpoint, DigestBlock, JournalEntry
from pfstream.service.topics import RETAINED, Outbound
from pfstream.tracker.results import Event, encode


class AssetSummary(NamedTuple):
    """An asset as the metrics and the page show it. It is replaced whole, so any thread may read it."""

    asset: str
    model: Model | None = None
    state: Mapping[str, Any] | None = None
    prediction_number: int = 0
    last_arrival: float | None = None
    accepted: int = 0
    refused: Mapping[str, int] = {}
    predictions: Mapping[str, int] = {}
    effective_size: float | None = None
    lasted: float = 0.0
    """The time in use since `event_time` was predicted or revised."""
    event_time: EventTime | None = None
    health_history: Sequence[Sequence[float]] = ()
    """The rows of a battery's `HealthHistory`."""
    plan: Mapping[str, Any] | None = None
    """The latest plan message."""
    record: TrackRecord = TrackRecord()
    intervals_missing: bool = False
    key: str | None = None
    """What it is stored under, if that is not its id."""
    retracked: float | None = None
    """The share that is done, while it is tracked again from the journal."""

    @property
    def stored_as(self) -> str:
        return self.key or self.asset

    def risk(self, within: float) -> float | None:
        """The probability of failure in the next `within` of use, as `Step.risk` gives it."""
        if self.state and self.state["status"] == "failed":
            return 1.0
        return self.event_time.risk(self.lasted, within) if self.event_time else None


@dataclass
class AssetOutput:
    """The result of a short spell of work on one asset.

    Store `announced` and `checkpoint` only once the broker has the messages, or a crash would lose them.
    """

    asset: str
    """Its key."""
    messages: list[tuple[Outbound, str]] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    tracebacks: list[str] = field(default_factory=list)
    announced: int = 0
    """If not 0, the journal position up to which every event and prediction has now been output."""
    checkpoint: Checkpoint | None = None
    block: DigestBlock | None = None
    plot_point: PlotPoint | None = None
    id: str = ""
    """The id in its topics."""
    vacated: str | None = None
    """An id that it has just given up. What is retained for that is withdrawn before `messages` are sent."""
    discovery_prefix: str | None = None
    """Where Home Assistant may have a description of the vacated id."""
    forgotten: int = 0
    """If not 0, the position up to which the asset is to be erased, once the broker has the messages."""
    requests: list[JournalEntry] = field(default_factory=list)
    """Entries that it wants in its journal."""
    refused_before_start: int = 0
    """Refusals that no asset's metrics show, because no sample has been accepted under this id."""

    def __post_init__(self) -> None:
        self.id = self.id or first_id(self.asset)

    def addressed(self) -> list[tuple[str, Outbound, str]]:
        """All that is to be published, in order, each with the id in its topic."""
        withdrawals = [(self.vacated, channel, "") for channel in RETAINED] if self.vacated else []
        return [*withdrawals, *((self.id, *message) for message in self.messages)]

    def add_event(self, event: Event, **fields: str) -> None:
        self.messages.append(("event", encode(event.to_message() | fields)))
        self.events.append(event)

    def withdraw_results(self) -> None:
        """Remove the retained prediction and state from the broker, which an empty payload does."""
        self.messages += [("prediction", ""), ("state", "")]
        self.plot_point = None
