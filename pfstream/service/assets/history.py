"""Writes an asset's lasting history and keeps its score, from its steps and events.

No clock is read here, and nothing depends on what was published. So a recovery writes the same rows again.
"""

import json
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

from pfstream.evaluation.record import Scorekeeper
from pfstream.reports.history import LONGEST_MESSAGE
from pfstream.sample import SECONDS_PER_UNIT
from pfstream.service.assets.lives import LifeMarker
from pfstream.service.storage.history import NEWEST, THINNED, Row, Rows
from pfstream.service.storage.lives import START, Place
from pfstream.service.storage.thinning import Thinning
from pfstream.state import Values
from pfstream.tracker.results import Event, Message, Step, encode

# The least time between two states, unless something happens. Cycles have no length, so each is kept.
SPACING_S = {"idle": 600.0, "failed": 600.0, "misconfigured": 600.0, "charging": 60.0}
SPACING_IN_USE_S = 10.0
# More would only be the filter's noise, and rows are smaller without.
DIGITS = 5
OPTIONAL_SPREADS = ("range_km", "energy_wh", "to_full", "life_cycles")


class HistoryWriter:
    def __init__(self, values: Values | None = None) -> None:
        self.score = Scorekeeper()
        self.position = 0
        """The journal position of the entry in progress, which the asset keeps up to date."""
        self._written_to = 0
        self._counts = Counter[str]()
        self._thinning = {series: Thinning(size) for series, size in THINNED.items()}
        self._t: float | None = None
        self._last_state: tuple[float, str] = -math.inf, ""
        self._refused: list[str] = []
        """The reasons that have been written since the last state."""
        self._rows: Rows = {}
        self._lives = LifeMarker(self._put)
        self.is_new = not values
        if values:
            self.set_values(values)

    def join_life(self, position: int) -> None:
        """The asset was tracked up to this position before there was a history."""
        self.score.has_missed_start = True
        self._lives.move_to((position, 0))

    def count_earlier_lives(self, starts: Sequence[Place]) -> None:
        """`starts` are the resets from before there was a history."""
        self._lives.adopt([START, *starts])
        self.score.life = 1 + len(starts)

    def begin_record(self, records_after: int) -> None:
        self._lives.move_to((self.position, -records_after))

    def add_step(self, step: Step) -> list[Event]:
        """Returns the events that keeping score raises, which are written too."""
        if self._is_written:
            self.score.rebase(step.age)
        if self._is_written or step.is_deferred:
            return []
        life = self.score.life
        self._t, warnings = step.t, self.score.add(step)
        self._lives.follow(life, self.score.life, step.model, is_measured=not math.isnan(step.reading))
        self._write_runs()
        self.add_events([*step.events, *warnings])
        last_t, last_status = self._last_state
        seconds = (step.t - last_t) * SECONDS_PER_UNIT.get(step.model.time_unit, math.inf)
        is_soon = 0 <= seconds < SPACING_S.get(step.status, SPACING_IN_USE_S)
        if step.events or step.status != last_status or not is_soon:
            self._last_state, self._refused = (step.t, step.status), []
            self._append("states", step.t, _state_of(step))
        return warnings

    def add_reset(self, event: Event) -> list[Event]:
        """Returns events, as `add_step` does."""
        if self._is_written:
            return []
        self.add_events([event])
        if not self._lives.reset(self.score.life, self.position):
            return []
        warnings = self.score.reset(event.asset, self._t)
        self._write_runs()
        self.add_events(warnings)
        self._last_state = -math.inf, ""
        return warnings

    def add_events(self, events: Iterable[Event]) -> None:
        for event in () if self._is_written else events:
            self._append("events", self._t if event.t is None else event.t, _fields_of(event))

    def add_refusal(self, event: Event, reason: str) -> None:
        """It is dated by the last good sample, since its own time may be what was wrong."""
        if not (self._is_written or reason in self._refused):
            self._refused.append(reason)
            self._append("refusals", self._t, _fields_of(event) | {"after": self._counts["events"]})

    def take_rows(self) -> Rows:
        """The rows since the last call. Store them no later than the asset's next checkpoint."""
        rows, self._rows = self._rows, {}
        return rows

    def save(self) -> Values:
        """The state for a checkpoint. A copy goes into the history, in case the checkpoint is lost."""
        values = {
            "written_to": max(self._written_to, self.position),
            "counts": self._counts,
            "thinning": {series: each.to_values() for series, each in self._thinning.items()},
            "t": self._t,
            "last_state": self._last_state,
            "refused": self._refused,
            "score": self.score.to_values(),
            "lives": self._lives.to_values(),
        }
        self._put("writer", 1, json.dumps(values))
        return values

    def set_values(self, values: Values) -> None:
        self._written_to, self._counts = values["written_to"], Counter(values["counts"])
        self._t, self._last_state, self._refused = values["t"], values["last_state"], values["refused"]
        self._thinning = {series: Thinning(*each) for series, each in values["thinning"].items()}
        self.score.set_values(values["score"])
        self._lives.set_values(values["lives"])

    def resume(self, saved: str | None) -> None:
        """Go on from the history's own copy, for an asset that has no usable checkpoint."""
        if saved:
            self.set_values(json.loads(saved))
            self.score.rebase(0.0)

    @property
    def has_states(self) -> bool:
        return self._counts["states"] > 0

    @property
    def _is_written(self) -> bool:
        """Tracking the journal again does not change what was said at the time."""
        return 0 < self.position <= self._written_to

    def _write_runs(self) -> None:
        for run in self.score.take_changed():
            message = run.to_message()
            times = {name: message[name] for name in ("t", "end")}
            self._put("runs", run.number, encode(_rounded(message) | times))

    def _append(self, series: str, t: float | None, fields: Message) -> None:
        self._counts[series] += 1
        place = {"t": t, "life": self.score.life, "run": self.score.run and self.score.run.number}
        self._put(series, self._counts[series], encode(place | _rounded(fields)))

    def _put(self, series: str, number: int, body: str) -> None:
        slot = self._thinning[series].slot_of(number) if series in THINNED else number % NEWEST[series]
        if slot is not None:
            self._rows[series, slot] = Row(series, slot, number, body)


def _state_of(step: Step) -> Message:
    """The fields of the state message that are worth keeping."""
    state: Message = {
        "samples": step.samples,
        "status": step.status,
        "estimate": {name: estimate._asdict() for name, estimate in step.estimate.items()},
        "match": step.match,
        "remaining": step.remaining and step.remaining._asdict(),
    }
    if step.sensor_faults:
        state["sensor_faults"] = list(step.sensor_faults)
    if step.pack:
        state |= {name: spread._asdict() for name in OPTIONAL_SPREADS if (spread := getattr(step, name))}
        state["cycles"] = step.cycles
    return state


def _fields_of(event: Event) -> Message:
    alert = {"alert": event.alert} if event.alert else {}
    return {"name": event.name, "message": event.message[: 2 * LONGEST_MESSAGE], **event.figures, **alert}


def _rounded(value: Any) -> Any:
    if isinstance(value, float):
        return float(f"{value:.{DIGITS}g}") if math.isfinite(value) else None
    if isinstance(value, dict):
        return {key: _rounded(each) for key, each in value.items()}
    return [_rounded(each) for each in value] if isinstance(value, list) else value
