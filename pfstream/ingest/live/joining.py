"""Joins the readings that one device sends on separate topics into samples. The caller supplies the time.

A voltage means little beside the wrong current, so the two must be paired, though they may come seconds
apart or at different rates. The first reading opens a sample. It then waits for each of the others for as
long as that topic's rhythm says that one is on its way, and leaves with the last inputs that still hold.
"""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from statistics import median_low
from typing import NamedTuple

from pfstream.ingest.columns.motion_titles import MOTION, SPEED
from pfstream.ingest.live.payloads import MEASUREMENTS
from pfstream.ingest.live.topics import Device

# Samples that arrive in one instant are dated this far apart, since each needs a later time.
INSTANT_S = 1e-5
# ESPHome starts each component at random within 5 s, and the network adds a little.
STAGGER_S = 6.0
# A sample with no current would be lost, so it waits longer: older ESPHome staggers by up to half a minute.
LACKING_S = 30.0
# The median of this many gaps ignores two lost messages, and soon follows a new rate.
RECENT_GAPS = 5
# An input outlasts one lost message. These times are judgements; the second is for a topic of unknown rate.
HELD_PERIODS, LEAST_HOLD_S, FIRST_HOLD_S = 2.5, 150.0, 900.0
SPEED_HOLD_S = 10.0  # By judgement: a vehicle can stop, or reach its usual speed, in about this time.


class Translated(NamedTuple):
    asset: str
    payload: bytes


class Ignored(NamedTuple):
    reason: str
    topic: str
    cause: str


Outcome = Translated | Ignored


class Received(NamedTuple):
    value: float
    """NaN if the device has none."""
    at: float
    topic: str


@dataclass(slots=True)
class Rhythm:
    """When one reading's live messages come."""

    last: float = -math.inf
    period: float | None = None
    gaps: tuple[float, ...] = ()

    def add(self, now: float) -> None:
        if 0 < now - self.last < math.inf:
            self.gaps = (*self.gaps, now - self.last)[-RECENT_GAPS:]
            self.period = median_low(self.gaps)
        self.last = now


@dataclass
class Joiner:
    """One asset's latest readings, and the sample that is being put together from them."""

    asset: str
    device: Device
    latest: dict[str, Received] = field(default_factory=dict)
    retained: dict[str, Received] = field(default_factory=dict)
    """What the broker had kept. It becomes `latest` when the device is heard."""
    joined: list[str] = field(default_factory=list)
    began: float = -math.inf
    patience: float = 0.0
    """How long after it began the open sample leaves."""
    beat: float | None = None
    """The time of a heartbeat that no reading has followed yet."""
    dated: float = -math.inf
    kept_alive: float = -math.inf

    def __post_init__(self) -> None:
        self._rhythms = {name: Rhythm() for name in self.device.readings}
        self._needed = [name for name, reading in self.device.readings.items() if not reading.optional]

    @property
    def is_waiting(self) -> bool:
        return bool(self.joined) or self.beat is not None

    def start_afresh(self) -> None:
        """Messages may have been missed, so no reading still holds. Each topic's period is still known."""
        self.latest, self.retained, self.joined, self.beat = {}, {}, [], None
        self.began = self.kept_alive = -math.inf
        for rhythm in self._rhythms.values():
            rhythm.last = -math.inf

    def retain(self, old: Mapping[str, Received]) -> None:
        for name, received in old.items():
            # Of two topics behind one `+`, there is no telling which is the device that will be heard.
            is_ambiguous = self.retained.get(name, received).topic != received.topic
            self.retained[name] = received._replace(value=math.nan) if is_ambiguous else received

    def receive(self, fresh: Mapping[str, Received], now: float) -> Iterator[Outcome]:
        yield from self.flush(math.inf if fresh.keys() & self.joined else now)
        if joining := [name for name in self._needed if name in fresh]:
            if not self.joined:
                yield from self._end_silence(now)
                self.began, self.beat = now, None
            self.joined += joining
        self._adopt_retained(now)
        self.latest |= fresh
        for name in fresh:
            self._rhythms[name].add(now)
        if self.joined:
            awaited = self._awaited()
            self.patience = max(map(self._patience_for, awaited), default=0.0)
            yield from self.flush(now if awaited else math.inf)

    def receive_heartbeat(self, now: float) -> Iterator[Outcome]:
        """The device has looked for changes. Unless one follows, its inputs are as they were."""
        yield from self.flush(now if self.joined else math.inf)
        self._adopt_retained(now)
        if self.device.on_change and not self.joined and not 0 <= now - self.began <= self.device.join_s:
            self.beat = now

    def flush(self, now: float) -> Iterator[Outcome]:
        """Send what has waited long enough."""
        if self.beat is not None and not 0 <= now - self.beat <= STAGGER_S:
            self.began, self.beat = self.beat, None
            values = self._values(self.began)
            if values.keys() & self._needed and not self._lacking(values):
                yield self._sample(self.began, {k: x for k, x in values.items() if k not in MEASUREMENTS})
        if not self.joined or 0 <= now - self.began <= self.patience:
            return
        values, topic = self._values(self.began), self.latest[self.joined[0]].topic
        self.joined = []
        if lacking := self._lacking(values):
            cure = f"if that lasts, check {self.device.readings[lacking].topic}"
            if not self.device.on_change:
                cure += ", and set on_change if the device sends only what has changed"
            yield Ignored("incomplete", topic, f"there is no recent {lacking}; {cure}")
        elif values.keys() & self._needed:
            yield self._sample(self.began, values)

    def other_source(self, name: str, received: Received) -> str | None:
        """Return another topic that already gives this reading, which a `+` in a pattern makes possible."""
        last, age = self.latest.get(name), received.at - self._rhythms[name].last
        return last.topic if last and last.topic != received.topic and age <= self._hold(name) else None

    def _adopt_retained(self, now: float) -> None:
        """The device is there, so what it last said is no older than its rhythm allows."""
        for name, received in self.retained.items():
            self.latest.setdefault(name, received._replace(at=now))
        self.retained = {}

    def _awaited(self) -> list[str]:
        """The readings that the open sample lacks. A speed or a distance counts if it came with the last."""
        ages = {name: self.began - self._rhythms[name].last for name in MOTION if name in self._rhythms}
        motion = [name for name, age in ages.items() if self.device.join_s < age <= self._hold(name)]
        return [name for name in (*self._needed, *motion) if name not in self.joined]

    def _patience_for(self, name: str) -> float:
        if self.device.on_change:  # what has not changed will not come
            return self.device.join_s
        rhythm, period = self._rhythms[name], self._shortest_period(name)
        age = self.began - rhythm.last
        if name == self._lacking(self._values(self.began)):
            wait = max(LACKING_S, (period or 0.0) / 2)
        elif period is None:
            wait = STAGGER_S
        else:
            # Past half a period, a reading belongs with the next sample.
            is_due = (rhythm.period or period) - age <= period / 2
            wait = period / 2 if is_due else min(period / 2, STAGGER_S)
        # One that comes later than this is farther from the sample than the one before it.
        return max(min(wait, age), self.device.join_s)

    def _shortest_period(self, name: str) -> float | None:
        """Among this reading and those of the open sample."""
        return min(filter(None, (self._rhythms[each].period for each in (name, *self.joined))), default=None)

    def _hold(self, name: str) -> float:
        least = LEAST_HOLD_S if self._rhythms[name].period else FIRST_HOLD_S
        period = self._rhythms[name].period or self._shortest_period(name) or 0.0
        return self.device.hold_s or max(least, HELD_PERIODS * period)

    def _end_silence(self, now: float) -> Iterator[Translated]:
        """Repeat the old inputs just before a change, or a tracker would apply the new ones to the gap."""
        period, longest = self.device.period_s, self.device.hold_s or LEAST_HOLD_S
        if self.device.on_change and period and 2 * period <= now - self.began <= longest:
            values = self._values(now)
            if values and not self._lacking(values):
                yield self._sample(now - period, values)

    def _values(self, t: float) -> dict[str, float]:
        return {
            name: received.value
            for name, received in self.latest.items()
            if math.isfinite(received.value)
            and (name in self.joined or self._still_holds(name, t - received.at))
        }

    def _still_holds(self, name: str, age: float) -> bool:
        # A device that sends only changes says nothing while parked, so its speed of 0 stays true.
        if name == SPEED and age > SPEED_HOLD_S and (self.latest[name].value or not self.device.on_change):
            return False
        # An old measurement would be mistaken for the response to a new load.
        return self.device.on_change or (name not in MEASUREMENTS and age <= self._hold(name))

    def _lacking(self, values: Mapping[str, float]) -> str | None:
        return next((name for name in self._needed if name not in values and name not in MEASUREMENTS), None)

    def _sample(self, t: float, values: Mapping[str, float]) -> Translated:
        self.dated = self.dated + INSTANT_S if -INSTANT_S < self.dated - t < 1 else t
        # As a date, it suits a model of any time unit.
        record = {"t": datetime.fromtimestamp(self.dated, UTC).isoformat(), **values}
        return Translated(self.asset, json.dumps(record, separators=(",", ":")).encode())
