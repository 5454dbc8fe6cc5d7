"""One asset inside the daemon: journal entries go in; messages, checkpoints and a summary come out.

A journal entry holds a command or several records. Each record is a sample, and a sample that is a long
waveform is cut into several windows. An asset can stop between any two of these steps and go on later.
"""

import math
import zlib
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from pfstream.errors import SampleRefused
from pfstream.ingest.live.payloads import (
    PlanCommand,
    read_command,
    read_sample,
    require_object,
    split_records,
)
from pfstream.model import Model
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.service.assets.commands import Commands
from pfstream.service.assets.history import HistoryWriter
from pfstream.service.assets.models import ModelSelector
from pfstream.service.assets.output import AssetOutput, AssetSummary
from pfstream.service.assets.publishing import Results
from pfstream.service.assets.record import RECORD_VERSION, AssetState, read_record, write_record
from pfstream.service.assets.refusals import RefusalReporter
from pfstream.service.storage.ids import first_id
from pfstream.service.storage.records import (
    CHANGES,
    BlockLookup,
    Checkpoint,
    DuplicateDetector,
    JournalEntry,
    digest_of,
)
from pfstream.tracker import PendingPrediction, Tracker
from pfstream.tracker.results import Event, Step

# `process` also stops at a prediction. Both limits keep a busy asset from holding up the others for long.
STEPS_AT_ONCE = 32


class Asset:
    def __init__(
        self, name: str, models: ModelSelector, seed: int, find_blocks: BlockLookup, checkpoint_samples: int
    ) -> None:
        self.name, self.inbox_bytes = name, 0
        """`name` is its key."""
        self.summary = AssetSummary(first_id(name), key=name)
        self.position = 0
        """The position of the last journal entry that has been fully processed."""
        self._models, self._seed, self._find_blocks = models, seed, find_blocks
        self._inbox: deque[JournalEntry] = deque()
        self._tracker: Tracker | None = None
        self._duplicates = DuplicateDetector(find_blocks)
        self._refusals = RefusalReporter(
            first_id(name), self._arrival_unless_replayed, lambda *refusal: self.history.add_refusal(*refusal)
        )
        self._set_state(AssetState())
        # The entry in progress, and what is left of it.
        self._entry = JournalEntry("sample", b"", 0.0)
        self._records: deque[object] = deque()
        self._windows: deque[Sample] = deque()
        self._pending_prediction: PendingPrediction | None = None
        self._has_new_messages = False
        self._announced, self._recovery_end = -1, 0
        # The interval varies with the name, so that assets that start together do not checkpoint together.
        self._save_every = checkpoint_samples - zlib.crc32(name.encode()) % (checkpoint_samples // 2 + 1)
        self._unsaved_steps = 0

    @property
    def id(self) -> str:
        return self._state.id or first_id(self.name)

    @property
    def is_asset(self) -> bool:
        return self._state.is_asset

    @property
    def is_recovering(self) -> bool:
        """If so, it has no answer to show yet."""
        return self._recovery_end > 0

    @property
    def backlog(self) -> int:
        """The number of entries that are waiting, or only partly processed."""
        return len(self._inbox) + self._is_mid_entry

    @property
    def waiting_since(self) -> float:
        return self._inbox[0].arrived if self._inbox and not self._is_mid_entry else self._entry.arrived

    @property
    def must_predict(self) -> bool:
        return self._pending_prediction is not None

    @property
    def history(self) -> HistoryWriter:
        return self._state.history

    def new_output(self) -> AssetOutput:
        return AssetOutput(self.name, id=self.id)

    def put(self, entry: JournalEntry) -> None:
        self._inbox.append(entry)
        self.inbox_bytes += entry.size

    def restore(self, saved: Checkpoint, output: AssetOutput) -> bool:
        """Load a checkpoint, and return whether new settings have changed the asset's results.

        Events that they cause go to `output`. The retained results wait for `recover`.
        Raises `DamagedCheckpoint` or `ChangedModel`, and then leaves the asset as it was.
        """
        version, state, self._tracker, must_predict = read_record(saved, self.name, self._models, self._seed)
        self._set_state(state)
        self.position = saved.position
        output.id = self._refusals.asset = self.id
        self._duplicates = DuplicateDetector(self._find_blocks, state.life_began, state.latest_t)
        has_changed = must_predict
        with self._catching_errors(output):
            if must_predict and self._tracker and (step := self._tracker.predict_again("settings")):
                self._results.add_repeat(step, output)
            has_changed |= self._results.refresh_state(self._last)
        # An old record is rewritten at once, because it would not survive a later change of settings.
        if has_changed or version < RECORD_VERSION:
            self._unsaved_steps = self._save_every
        return has_changed

    def recover(self, announced: int, end: int) -> None:
        """Replay without publishing up to position `announced`, and publish the current results at `end`."""
        self._announced, self._recovery_end = announced, end

    def process(self, *, may_predict: bool = True) -> AssetOutput:
        """Work on what is waiting, in order. Of the states that this gives, only the last is published.

        Without `may_predict`, it stops where a prediction would begin. No result depends on that.
        """
        for _ in self.process_in_stages(output := self.new_output(), may_predict):
            pass
        return output

    def process_in_stages(self, output: AssetOutput, may_predict: bool) -> Iterator[None]:
        """`process`, pausing after each stage, so that many assets can take a stage together."""
        self._take_steps(output, may_predict)
        yield
        with self._catching_errors(output):
            self._results.update_state()
        yield
        self._finish(output)

    def tick(self, now: float, listening_since: float, least_silence: float) -> AssetOutput:
        """Report what only time can bring: a summary of refusals, or that the asset has gone stale."""
        output, state = self.new_output(), self._state
        self._refusals.summarise(now, output)
        if self._tracker and (message := state.message) and message["status"] not in ("stale", "failed"):
            silence, listened = now - (state.arrivals.last or 0.0), now - listening_since
            # It may have reported while nobody listened, so half of the silence must have been witnessed.
            witnessed = min(silence, 2 * listened)
            if min(silence, listened) > least_silence and witnessed > self._allowed_silence(self._tracker):
                self._results.mark_stale(self.id, silence, output)
                self._unsaved_steps += 1
                self._finish(output)
        return output

    def save(self, output: AssetOutput) -> None:
        """Add a checkpoint to `output`, if there is anything new and no entry is half done."""
        if self._unsaved_steps and not self._is_mid_entry:
            self._unsaved_steps = 0
            self._state.life_began, self._state.latest_t = self._duplicates.began, self._duplicates.latest
            with self._catching_errors(output):
                self._results.update_state()
                output.checkpoint = write_record(self.position, self._state, self._tracker, self._seed)
                output.block = self._duplicates.close_block(self.position)

    @property
    def _is_mid_entry(self) -> bool:
        return bool(self._records or self._windows or self._pending_prediction)

    @property
    def _last(self) -> Step | None:
        return self._tracker.last if self._tracker else None

    def _set_state(self, state: AssetState) -> None:
        self._state, self._results = state, Results(state)
        self._commands = Commands(state, self._results, self._refusals)

    def _allowed_silence(self, tracker: Tracker) -> float:
        usual, seconds = tracker.usual_interval, SECONDS_PER_UNIT.get(tracker.model.time_unit)
        return self._state.arrivals.allowed_silence(usual * seconds if usual and seconds else None)

    def _take_steps(self, output: AssetOutput, may_predict: bool) -> None:
        for step in range(STEPS_AT_ONCE):
            if not self.backlog:
                break
            if not self._is_mid_entry:
                if step and self._inbox[0].channel in CHANGES:
                    break  # a change has an output to itself, since an output has one id
                self._entry = self._inbox.popleft()
                self.inbox_bytes -= self._entry.size
                self.history.position = self._entry.position
            # Messages that the broker had before a restart go to an output that is thrown away.
            target = output if self._entry.position > self._announced else self.new_output()
            if not self._pending_prediction:
                self._advance(target)
            if (pending := self._pending_prediction) and may_predict:
                self._predict(pending, target)
            if not self._is_mid_entry:
                self.position = self._entry.position
                if self._unsaved_steps >= self._save_every or self.position == self._recovery_end > 0:
                    break
            if pending or self._entry.channel in CHANGES:
                break
        output.id = self.id
        if output.messages or self._has_new_messages:
            output.announced, self._has_new_messages = self.position, self._is_mid_entry
        if self._unsaved_steps >= self._save_every:
            self.save(output)

    def _advance(self, output: AssetOutput) -> None:
        """Take one step: filter the next window or record, opening the entry if it is a new one."""
        self._unsaved_steps += 1
        if not self._is_mid_entry:
            self._open_entry(output)
        if self._windows:
            self._filter(self._windows.popleft(), output)
        elif self._records:
            self._read_record(self._records.popleft(), output)

    def _predict(self, pending: PendingPrediction, output: AssetOutput) -> None:
        assert self._tracker is not None
        self._pending_prediction = None
        with self._catching_errors(output, pending.t):
            self._accept(self._tracker.predict(pending), output)

    def _open_entry(self, output: AssetOutput) -> None:
        entry, self._entry = self._entry, self._entry._replace(payload=b"")
        with self._catching_errors(output):
            if entry.channel == "sample":
                self._records.extend(split_records(entry.payload))
            elif entry.channel == "command":
                self._run_command(entry.payload, output)
            elif entry.channel in CHANGES:
                self._unsaved_steps = self._save_every
                self._run_change(entry, output)
            elif entry.refusal.reason == "command":
                self._refusals.report_command(entry.refusal, None, output)
            else:
                raise entry.refusal

    def _run_change(self, entry: JournalEntry, output: AssetOutput) -> None:
        raise NotImplementedError("only a ManagedAsset is given changes")

    def _read_record(self, record: object, output: AssetOutput) -> None:
        self.history.begin_record(len(self._records))
        with self._catching_errors(output, _stated_time(record)):
            readings = require_object(record)
            tracker = self._tracker_for(readings, output)
            sample = read_sample(readings, tracker.model.fields, self._entry.arrived)
            digest = digest_of(sample)
            if self._duplicates.is_duplicate(sample.t, digest, self.position):
                raise SampleRefused("duplicate", f"the sample at t = {sample.t:.15g} has come before")
            # Only a waveform's first window is filtered now. The others are steps of their own.
            self._windows.extend(tracker.windows(sample))
            refused = self._filter(self._windows.popleft(), output) if self._windows else None
            if refused is None or refused.startswith("time_"):
                self._duplicates.add(sample.t, digest, accepted=refused is None)

    def _filter(self, sample: Sample, output: AssetOutput) -> str | None:
        """Returns the reason why the sample was refused, if it was."""
        assert self._tracker is not None
        with self._catching_errors(output, sample.t if math.isfinite(sample.t) else None) as reasons:
            outcome = self._tracker.filter(sample)
            if isinstance(outcome, PendingPrediction):
                self._pending_prediction = outcome
            else:
                self._accept(outcome, output)
        return reasons[0] if reasons else None

    def _accept(self, step: Step, output: AssetOutput) -> None:
        self._state.accepted += 1
        is_measured = bool(step.misread) or not math.isnan(step.reading)
        self._state.arrivals.add(self._entry.arrived, is_measured=is_measured)
        self._results.add_step(step, output)

    def _choose_model(self, fields: Collection[str]) -> Model:
        return self._models.choose(self.id, fields, first_id(self.name))

    def _new_tracker(self, model: Model, seed: int) -> Tracker:
        tracker = Tracker(model, first_id(self.name), seed)
        tracker.rename(self.id)
        return tracker

    def _tracker_for(self, readings: Mapping[str, object], output: AssetOutput) -> Tracker:
        return self._tracker or self._start_tracker(self._choose_model(readings), self._seed, output)

    def _start_tracker(self, model: Model, seed: int, output: AssetOutput) -> Tracker:
        self._tracker = self._new_tracker(model, seed)
        self._unsaved_steps = self._save_every  # so that the store knows the model from the start
        if self._models.guesses:
            advice = f"no model is configured, so {model.name} is used; fit one and pass it with --model"
            output.add_event(Event(self.id, None, "model_guessed", advice))
        self._commands.start_waiting_plan(self._tracker, output)
        return self._tracker

    def _run_command(self, payload: bytes, output: AssetOutput) -> None:
        try:
            command = read_command(payload)
        except SampleRefused as refusal:
            self._refusals.report_command(refusal, None, output)
            return
        if isinstance(command, PlanCommand):
            self._commands.plan(command, self._tracker, self._battery_tracker, output)
        else:
            self._reset(output)

    def _battery_tracker(self) -> Tracker:
        return self._new_tracker(self._choose_model(["voltage"]), 0)

    def _reset(self, output: AssetOutput) -> None:
        self._results.publish_state(self._last, output, self.is_recovering)
        self._commands.reset(self.id, self._tracker, output)
        self._duplicates = DuplicateDetector(self._find_blocks, self._entry.position)

    def _finish(self, output: AssetOutput) -> None:
        """Add the newest state to `output`, and renew the summary. Both wait until a recovery has ended."""
        with self._catching_errors(output):
            self._results.update_state()
            if 0 < self._recovery_end <= self.position:
                self._recovery_end = 0
                self._results.publish_all(self._last, output)
            self._results.publish_state(self._last, output, self.is_recovering)
        self.summary = self._results.summary(self.id, self.name, self._tracker, self.is_recovering)

    @contextmanager
    def _catching_errors(self, output: AssetOutput, t: float | None = None) -> Iterator[list[str]]:
        """Limit any error to one sample of one asset. Its reason is counted, reported and yielded."""
        reasons: list[str] = []
        try:
            yield reasons
        except Exception as error:
            reasons.append(self._refusals.report_error(error, t, output))
            self._state.refused.update(reasons)
            output.refused_before_start += not self._state.accepted

    def _arrival_unless_replayed(self) -> float | None:
        is_replayed = self._entry.position <= self._announced and self._recovery_end > self.position
        return None if is_replayed else self._entry.arrived


def _stated_time(record: object) -> float | None:
    t = record.get("t") if isinstance(record, dict) else None
    return t if isinstance(t, float) and math.isfinite(t) else None
