"""One asset inside the daemon: payload bytes in, encoded messages out. No I/O, and no clock."""

import math
from collections import Counter, deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pfstream.errors import SampleRefused
from pfstream.ingest.payloads import read_command, read_sample, require_object, split_records
from pfstream.model import Model
from pfstream.results import Event, Step, encode
from pfstream.sample import Sample
from pfstream.service.catalogue import Catalogue
from pfstream.service.inbox import Delivery, Inbox, Overflow
from pfstream.service.topics import Outbound
from pfstream.tracker import Tracker

# A turn also ends at a prediction, so that a busy asset keeps the others waiting only briefly.
STEPS_PER_TURN = 32

# Publishing an empty payload removes a retained message from the broker.
WITHDRAWN = ""


@dataclass
class Turn:
    """What came of one turn's work on an asset."""

    asset: str
    messages: list[tuple[Outbound, str]] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)
    faults: list[Exception] = field(default_factory=list)

    def announce(self, event: Event) -> None:
        self.messages.append(("event", encode(event.to_message())))
        self.events.append(event)


@dataclass(frozen=True)
class Report:
    """An asset as of its last turn. It is replaced whole, so any thread may read it."""

    asset: str
    model: Model | None = None
    state: Mapping[str, Any] | None = None
    prediction_number: int = 0
    last_arrival: float | None = None
    accepted: int = 0
    refused: Mapping[str, int] = field(default_factory=dict)
    predictions: Mapping[str, int] = field(default_factory=dict)


class Asset:
    def __init__(self, name: str, catalogue: Catalogue, seed: int, inbox: Inbox) -> None:
        self.name = name
        self.inbox = inbox
        self.report = Report(name)
        self._catalogue = catalogue
        self._seed = seed
        self._tracker: Tracker | None = None
        self._records: deque[tuple[object, float]] = deque()
        self._windows: deque[tuple[Sample, float]] = deque()
        self._unreported: Step | None = None
        self._state: Mapping[str, Any] | None = None
        self._last_arrival: float | None = None
        self._accepted = 0
        self._refused = Counter[str]()
        self._predictions = Counter[str]()

    @property
    def backlog(self) -> int:
        """Messages that are waiting, or only partly worked through."""
        return len(self.inbox) + bool(self._records or self._windows)

    def take_turn(self) -> Turn:
        """Work on what is waiting, in order. Only the turn's last state is published."""
        turn = Turn(self.name)
        predictions_before = self._predictions.total()
        for _ in range(STEPS_PER_TURN):
            if not self.backlog or self._predictions.total() > predictions_before:
                break
            if self._windows:
                self._track(*self._windows.popleft(), turn)
            elif self._records:
                self._read(*self._records.popleft(), turn)
            else:
                self._open(self.inbox.take(), turn)
        with self._contained(turn):
            self._report_state(turn)
        last = self._tracker.last if self._tracker else None
        self.report = Report(
            self.name,
            self._tracker.model if self._tracker else None,
            self._state,
            last.prediction.number if last and last.prediction else 0,
            self._last_arrival,
            self._accepted,
            dict(self._refused),
            dict(self._predictions),
        )
        return turn

    def _open(self, item: Delivery | Overflow, turn: Turn) -> None:
        with self._contained(turn):
            if isinstance(item, Overflow):
                self._refused["overload"] += item.messages
                turn.announce(Event(self.name, None, "sample_refused", item.describe()))
            elif item.channel == "command":
                self._obey(item.payload, turn)
            else:
                self._records.extend((record, item.arrived) for record in split_records(item.payload))

    def _read(self, record: object, arrived: float, turn: Turn) -> None:
        with self._contained(turn, _stated_time(record)):
            readings = require_object(record)
            tracker = self._tracker or self._start_tracker(readings, turn)
            sample = read_sample(readings, tracker.model.fields, arrived)
            self._windows.extend((window, arrived) for window in tracker.windows(sample))
        # A long chunk's other windows wait their turn.
        if self._windows:
            self._track(*self._windows.popleft(), turn)

    def _track(self, sample: Sample, arrived: float, turn: Turn) -> None:
        assert self._tracker is not None
        with self._contained(turn, sample.t if math.isfinite(sample.t) else None):
            step = self._tracker.step(sample)
            self._last_arrival = arrived
            if not step.is_deferred:
                self._unreported = step
            self._accepted += 1
            for event in step.events:
                turn.announce(event)
            if step.predicted and step.prediction:
                turn.messages.append(("prediction", encode(step.prediction_message())))
                self._predictions[step.prediction.reason] += 1

    def _start_tracker(self, readings: Mapping[str, object], turn: Turn) -> Tracker:
        model = self._catalogue.choose(self.name, readings)
        self._tracker = Tracker(model, asset=self.name, seed=self._seed)
        if self._catalogue.guesses:
            advice = f"no model is configured, so {model.name} is used; fit one and pass it with --model"
            turn.announce(Event(self.name, None, "model_guessed", advice))
        return self._tracker

    def _obey(self, payload: bytes, turn: Turn) -> None:
        try:
            read_command(payload)
        except SampleRefused as refusal:
            turn.announce(Event(self.name, None, "command_refused", str(refusal)))
            return
        self._report_state(turn)
        untracked = Event(self.name, None, "reset", "tracking starts with the next sample")
        turn.announce(self._tracker.reset() if self._tracker else untracked)
        # The old part's results must not pass for the new one's.
        self._state = None
        turn.messages += [("prediction", WITHDRAWN), ("state", WITHDRAWN)]

    def _report_state(self, turn: Turn) -> None:
        step, self._unreported = self._unreported, None
        if step is not None:
            state = step.state_message()
            turn.messages.append(("state", encode(state)))
            self._state = state

    @contextmanager
    def _contained(self, turn: Turn, t: float | None = None) -> Iterator[None]:
        """Whatever goes wrong costs one sample of one asset, and is counted and announced."""
        try:
            yield
        except SampleRefused as refusal:
            self._refused[refusal.reason] += 1
            turn.announce(Event(self.name, t, "sample_refused", str(refusal)))
        except Exception as fault:
            self._refused["fault"] += 1
            turn.faults.append(fault)
            message = f"internal error ({type(fault).__name__}); see the daemon's log, and reset if it lasts"
            turn.announce(Event(self.name, t, "fault", message))


def _stated_time(record: object) -> float | None:
    t = record.get("t") if isinstance(record, dict) else None
    return t if isinstance(t, float) and math.isfinite(t) else None
