"""One asset inside the daemon: journal entries in; messages, checkpoints and a report out.

No I/O, and no clock. So the entries after a checkpoint bring it to where it was, whenever they are replayed.
"""

import math
import traceback
import zlib
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pfstream.errors import SampleRefused
from pfstream.ingest.live.payloads import read_command, read_sample, require_object, split_records
from pfstream.sample import Sample
from pfstream.service.catalogue import Catalogue
from pfstream.service.history import History, Recall, digest_of
from pfstream.service.inbox import Delivery, Inbox
from pfstream.service.repeats import Repeats
from pfstream.service.saved import Checkpoint, Facts, pack, unpack
from pfstream.service.silence import note_arrival, patience
from pfstream.service.trail import Watcher
from pfstream.service.turns import WITHDRAWN, Report, Turn
from pfstream.tracker import PendingPrediction, Tracker
from pfstream.tracker.results import Event, Step, encode
from pfstream.weighted import effective_size

# A turn also ends at a prediction, so that a busy asset keeps the others waiting only briefly.
STEPS_PER_TURN = 32
CHECKPOINT_SAMPLES = 500
REFUSALS_TOLD = 10


class Asset:
    def __init__(
        self,
        name: str,
        catalogue: Catalogue,
        seed: int,
        inbox: Inbox,
        recall: Recall = lambda t: (),
        checkpoint_samples: int = CHECKPOINT_SAMPLES,
    ) -> None:
        self.name, self.inbox = name, inbox
        self.report = Report(name)
        self.position = 0
        """Of the last entry that has been worked through."""
        self._catalogue, self._seed, self._recall = catalogue, seed, recall
        self._tracker: Tracker | None = None
        self._facts = Facts()
        self._watcher = Watcher()
        self._history = History(recall)
        self._repeats = Repeats(REFUSALS_TOLD)
        self._entry = Delivery("sample", b"", 0.0)
        self._records: deque[object] = deque()
        self._windows: deque[Sample] = deque()
        self._outdated: PendingPrediction | None = None
        self._unreported: Step | None = None
        self._state_is_old = self._has_news = False
        self._announced, self._recovered_at = -1, 0
        # Assets that start together must not all checkpoint together.
        self._save_every = checkpoint_samples - zlib.crc32(name.encode()) % (checkpoint_samples // 2 + 1)
        self._unsaved = 0

    @property
    def backlog(self) -> int:
        """Messages that are waiting, or only partly worked through."""
        return len(self.inbox) + self._is_midway

    @property
    def waiting_since(self) -> float:
        return self.inbox.oldest.arrived if self.inbox and not self._is_midway else self._entry.arrived

    @property
    def must_predict(self) -> bool:
        """Before it can do anything else."""
        return self._outdated is not None

    def restore(self, saved: Checkpoint) -> None:
        """Raises `DamagedCheckpoint` or `ChangedModel`, and then nothing has changed."""
        self._facts, self._tracker = unpack(saved, self.name, self._catalogue, self._seed)
        self._history = History(self._recall, self._facts.life_began, self._facts.latest_t)
        self.position = saved.position

    def recover(self, announced: int, head: int) -> None:
        """Replay quietly up to the position `announced`, and give out the current results at `head`."""
        self._announced, self._recovered_at = announced, head

    def take_turn(self, *, may_predict: bool = True) -> Turn:
        """Work on what is waiting, in order. Only the turn's last state is published.

        Without `may_predict`, the turn ends where a prediction would begin. No result depends on that.
        """
        turn = Turn(self.name)
        for _ in range(STEPS_PER_TURN):
            if not self.backlog:
                break
            if not self._outdated:
                self._advance(turn)
            if (outdated := self._outdated) and may_predict:
                self._predict(outdated, turn)
            if not self._is_midway:
                self.position = self._entry.position
                if self._unsaved >= self._save_every or self.position == self._recovered_at > 0:
                    break
            if outdated:
                break
        if self._has_news:
            turn.announced, self._has_news = self.position, self._is_midway
        if self._unsaved >= self._save_every:
            self.save(turn)
        self._conclude(turn)
        return turn

    def tick(self, now: float, least_silence: float) -> Turn:
        """What the passing of time brings: a summary of refusals, or staleness."""
        turn, facts = Turn(self.name), self._facts
        self._summarise(now, turn)
        if self._tracker and (state := facts.state) and state["status"] not in ("stale", "failed"):
            silence = now - (facts.last_arrival or 0.0)
            if silence > least_silence and silence > patience(facts, self._tracker):
                facts.state, self._state_is_old = state | {"status": "stale"}, True
                self._unsaved += 1
                turn.announce(Event(self.name, state["t"], "stale", f"no sample for {silence:,.0f} s"))
                self._conclude(turn)
        return turn

    def save(self, turn: Turn) -> None:
        """Add a checkpoint, if there is anything new and no entry is half done."""
        if self._unsaved and not self._is_midway:
            self._unsaved = 0
            self._facts.life_began, self._facts.latest_t = self._history.began, self._history.latest
            with self._contained(turn):
                self._update_state()
                turn.checkpoint = pack(self.position, self._facts, self._tracker, self._seed)
                turn.block = self._history.close_block(self.position)

    @property
    def _is_midway(self) -> bool:
        return bool(self._records or self._windows or self._outdated)

    def _advance(self, turn: Turn) -> None:
        if not self._is_midway:
            self._entry = self.inbox.take()
        heard, said = self._audible(turn), len(turn.messages)
        self._unsaved += 1
        if not self._is_midway:
            self._open(heard)
        if self._windows:
            self._track(self._windows.popleft(), heard)
        elif self._records:
            self._read(self._records.popleft(), heard)
        self._has_news |= len(turn.messages) > said

    def _predict(self, outdated: PendingPrediction, turn: Turn) -> None:
        assert self._tracker is not None
        heard, said, self._outdated = self._audible(turn), len(turn.messages), None
        with self._contained(heard, outdated.t):
            self._accept(self._tracker.predict(outdated), heard)
        self._has_news |= len(turn.messages) > said

    def _audible(self, turn: Turn) -> Turn:
        """What the broker had before a restart is not sent again."""
        return turn if self._entry.position > self._announced else Turn(self.name)

    def _open(self, turn: Turn) -> None:
        entry, self._entry = self._entry, self._entry._replace(payload=b"")
        with self._contained(turn):
            if entry.channel == "refusal":
                raise entry.refusal
            if entry.channel == "command":
                self._obey(entry.payload, turn)
            else:
                self._records.extend(split_records(entry.payload))

    def _read(self, record: object, turn: Turn) -> None:
        with self._contained(turn, _stated_time(record)):
            readings = require_object(record)
            tracker = self._tracker or self._start_tracker(readings, turn)
            sample = read_sample(readings, tracker.model.fields, self._entry.arrived)
            digest = digest_of(sample)
            if self._history.knows(sample.t, digest, self.position):
                raise SampleRefused("duplicate", f"the sample at t = {sample.t:.15g} has come before")
            # A long chunk's other windows wait their turn.
            self._windows.extend(tracker.windows(sample))
            refused = self._track(self._windows.popleft(), turn) if self._windows else None
            if refused is None or refused.startswith("time_"):
                self._history.add(sample.t, digest, accepted=refused is None)

    def _track(self, sample: Sample, turn: Turn) -> str | None:
        """The reason why the sample was refused, if it was."""
        assert self._tracker is not None
        with self._contained(turn, sample.t if math.isfinite(sample.t) else None) as refusals:
            outcome = self._tracker.filter(sample)
            if isinstance(outcome, PendingPrediction):
                self._outdated = outcome
            else:
                self._accept(outcome, turn)
        return refusals[0] if refusals else None

    def _accept(self, step: Step, turn: Turn) -> None:
        self._facts.accepted += 1
        if not step.is_deferred:
            self._unreported = step
        note_arrival(self._facts, self._entry.arrived)
        for event in step.events:
            turn.announce(event)
        if step.predicted and step.prediction:
            turn.messages.append(("prediction", encode(step.prediction_message())))
            self._facts.predictions[step.prediction.reason] += 1

    def _start_tracker(self, readings: Mapping[str, object], turn: Turn) -> Tracker:
        model = self._catalogue.choose(self.name, readings)
        self._tracker = Tracker(model, asset=self.name, seed=self._seed)
        self._unsaved = self._save_every  # so that the store knows the model from the start
        if self._catalogue.guesses:
            advice = f"no model is configured, so {model.name} is used; fit one and pass it with --model"
            turn.announce(Event(self.name, None, "model_guessed", advice))
        return self._tracker

    def _obey(self, payload: bytes, turn: Turn) -> None:
        try:
            read_command(payload)
        except SampleRefused as refusal:
            self._complain(Event(self.name, None, "command_refused", str(refusal)), "command", turn)
            return
        self._give_state(turn)
        untracked = Event(self.name, None, "reset", "tracking starts with the next sample")
        turn.announce(self._tracker.reset() if self._tracker else untracked)
        self._history = History(self._recall, self._entry.position)
        # The old part's results must not pass for the new one's.
        self._facts.state = None
        turn.glimpse = None
        turn.messages += [("prediction", WITHDRAWN), ("state", WITHDRAWN)]

    def _conclude(self, turn: Turn) -> None:
        facts, last = self._facts, self._tracker.last if self._tracker else None
        with self._contained(turn):
            self._update_state()
            if 0 < self._recovered_at <= self.position:
                self._recovered_at, self._state_is_old = 0, True
                if facts.state and last and last.prediction:
                    turn.messages.append(("prediction", encode(last.prediction_message())))
            self._give_state(turn)
        shown = last if facts.state and not self._recovered_at else None
        self.report = Report(
            self.name,
            self._tracker.model if self._tracker else None,
            None if self._recovered_at else facts.state,
            last.prediction.number if last and last.prediction else 0,
            facts.last_arrival,
            facts.accepted,
            dict(facts.refused),
            dict(facts.predictions),
            effective_size(shown.belief.weights) if shown and shown.belief else None,
            shown.lasted if shown else 0.0,
            shown.prediction.event_time if shown and shown.prediction else None,
        )

    def _update_state(self) -> None:
        step, self._unreported = self._unreported, None
        if step:
            self._facts.state, self._state_is_old = step.state_message(), True

    def _give_state(self, turn: Turn) -> None:
        self._update_state()
        if self._state_is_old and self._facts.state and not self._recovered_at:
            turn.messages.append(("state", encode(self._facts.state)))
            if self._tracker and self._tracker.last:
                turn.glimpse = self._watcher.glimpse(self._tracker.last)
        self._state_is_old = False

    @contextmanager
    def _contained(self, turn: Turn, t: float | None = None) -> Iterator[list[str]]:
        """Whatever goes wrong costs one sample of one asset. Its reason is counted, told and yielded."""
        reasons: list[str] = []
        try:
            yield reasons
        except SampleRefused as refusal:
            reasons.append(refusal.reason)
            self._complain(Event(self.name, t, "sample_refused", str(refusal)), refusal.reason, turn)
        except Exception as fault:
            reasons.append("fault")
            message = f"internal error ({type(fault).__name__}); see the daemon's log, and reset if it lasts"
            if self._complain(Event(self.name, t, "fault", message), "fault", turn):
                turn.faults.append(traceback.format_exc())
        for reason in reasons:
            self._facts.refused[reason] += 1

    def _complain(self, event: Event, reason: str, turn: Turn) -> bool:
        if self._entry.position <= self._announced and self._recovered_at > self.position:
            return False
        self._summarise(self._entry.arrived, turn)
        if is_told := self._repeats.admit(reason, self._entry.arrived):
            turn.announce(event)
        return is_told

    def _summarise(self, now: float, turn: Turn) -> None:
        if summary := self._repeats.summary(now):
            turn.announce(Event(self.name, None, "refusals_summarised", summary))


def _stated_time(record: object) -> float | None:
    t = record.get("t") if isinstance(record, dict) else None
    return t if isinstance(t, float) and math.isfinite(t) else None
