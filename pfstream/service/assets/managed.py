"""What an operator does to an asset: forget it, rename it, change its model, or track it again.

Each is an entry in the asset's own journal, so a replay does it at the same sample. What the asset finds to
be due by itself, such as a new model in the configuration, it only requests, and does when the entry comes.
"""

import json
import math
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

from pfstream import checkpoint
from pfstream.errors import ChangedModel, ChangedUnits, DamagedCheckpoint, InputError, SampleRefused
from pfstream.ingest.live.payloads import read_sample
from pfstream.model import Model
from pfstream.sample import SECONDS_PER_UNIT
from pfstream.service.assets.asset import Asset
from pfstream.service.assets.models import ModelSelector
from pfstream.service.assets.output import AssetOutput
from pfstream.service.assets.retrack import Retrack, is_in_force
from pfstream.service.storage.ids import first_id
from pfstream.service.storage.records import BlockLookup, JournalEntry
from pfstream.tracker import Tracker
from pfstream.tracker.results import Event

DAY_SECONDS = SECONDS_PER_UNIT["d"]
# A request may be lost with a bridge or a connection, so it is repeated while it is due.
REPEAT_SECONDS = 10.0


class AssetSettings(NamedTuple):
    """What an asset needs of the configuration."""

    models: ModelSelector
    seed: int
    checkpoint_samples: int
    stale_after_s: float
    expire_after_days: float | None
    discovery_prefix: str | None
    """Home Assistant's, while discovery is on."""


class ManagedAsset(Asset):
    def __init__(self, name: str, settings: AssetSettings, find_blocks: BlockLookup) -> None:
        super().__init__(name, settings.models, settings.seed, find_blocks, settings.checkpoint_samples)
        self.is_forgotten = False
        """It then takes no more entries. Its owner erases it, and gives those that wait to a new asset."""
        self.retrack: Retrack | None = None
        self._created = time.time()
        self.configure(settings)

    def configure(self, settings: AssetSettings) -> None:
        self._settings, self._models, self._seed = settings, settings.models, settings.seed
        self._model_due = self._forget_due = 0.0

    def begin_as(self, asset_id: str | None, first_change: JournalEntry | None) -> None:
        """With no checkpoint, the store says what the asset is called, and which model it had at first."""
        first = first_id(self.name)
        self._state.keeps_model = asset_id not in (None, first) and bool(self._models.entry_for(first))
        self._state.id = self._refusals.asset = asset_id or self.id
        self._state.next_model = json.loads(first_change.payload)["from"] if first_change else None

    def note_past(self) -> None:
        """Some of what it was sent can no longer be read, so it must not be taken for junk."""
        self._state.has_past = True

    def hand_over(self, successor: "ManagedAsset") -> None:
        successor.position = self.position
        successor.recover(self._announced, self._recovery_end if self._recovery_end > self.position else 0)
        for entry in self._inbox:
            successor.put(entry)

    def process_in_stages(self, output: AssetOutput, may_predict: bool) -> Iterator[None]:
        self._note_discovery()
        if self.retrack:
            self._track_again(self.retrack, output)
        else:
            yield from super().process_in_stages(output, may_predict)
        if self.is_forgotten:
            # It is not announced, so that a replay before the erasure withdraws its results again.
            output.forgotten, output.announced = self.position, 0
        elif not (self.is_asset or self.backlog or self.is_recovering or self._is_filling_a_window):
            fields = {"after": self.position, "arrived": self._entry.arrived}
            output.requests.append(JournalEntry.of("unused", fields, self._entry.arrived))

    def save(self, output: AssetOutput) -> None:
        if not self.is_forgotten:
            super().save(output)

    def requests(self, now: float, listening_since: float, is_current: bool) -> list[JournalEntry]:
        """The entries that should now be journalled. One that is behind may have them already."""
        if self.is_forgotten or self.is_recovering:
            return []
        if (
            now >= self._model_due
            and (is_current or not self._model_due)
            and (wanted := self._wanted_model())
        ):
            self._model_due = now + REPEAT_SECONDS
            return [JournalEntry.of("model", {"from": self._present_model(), "to": wanted}, now)]
        silence = self._silence_allowed()
        last = self._state.arrivals.last if self._state.accepted else max(self._entry.arrived, self._created)
        # The broker has had time to deliver what it kept while nobody listened.
        has_listened = is_current and now - listening_since > min(silence / 2, self._settings.stale_after_s)
        if now - (last or now) > silence and has_listened and now >= self._forget_due:
            self._forget_due = now + REPEAT_SECONDS
            return [JournalEntry.of("forget", {"after": self.position, "silent_s": silence}, now)]
        return []

    @property
    def _is_mid_entry(self) -> bool:
        return self.retrack is not None or super()._is_mid_entry

    @property
    def _is_filling_a_window(self) -> bool:
        return self._tracker is not None and not self._state.refused

    def _note_discovery(self) -> None:
        """Its device must leave Home Assistant when it is forgotten, even if discovery is off by then."""
        if (prefix := self._settings.discovery_prefix) not in (None, self._state.discovery_prefix):
            self._state.discovery_prefix = prefix
            if self._state.accepted:
                self._unsaved_steps = self._save_every

    def _silence_allowed(self) -> float:
        state = self._state
        if self.is_asset:
            return (self._settings.expire_after_days or math.inf) * DAY_SECONDS
        # It is no asset yet. But a plan may wait for its ride, samples for a model, and chunks for a window.
        lacks_model = state.refused.keys() & {"no_model", "missing_input"}
        is_waiting = state.waiting_plan or lacks_model or self._is_filling_a_window
        return DAY_SECONDS if is_waiting else self._settings.stale_after_s

    def _run_change(self, entry: JournalEntry, output: AssetOutput) -> None:
        fields = json.loads(entry.payload)
        if entry.channel == "forget" and is_in_force(entry, self.position):
            self._forget(fields, output)
        elif entry.channel == "rename":
            if "from" in fields:
                self._rename(fields["from"], fields["to"], output)
            self._results.publish_all(self._last, output)
        elif entry.channel == "model":
            self._change_model(fields["to"], output)
        elif entry.channel == "retrack":
            self._begin_retrack(output)

    def _announce(self, name: str, message: str, output: AssetOutput) -> None:
        event = Event(self.id, self._state.message["t"] if self._state.message else None, name, message)
        output.add_event(event)
        self.history.add_events([event])

    def _forget(self, fields: Mapping[str, Any], output: AssetOutput) -> None:
        state = self._state
        if self.is_asset or not fields:
            self._vacate(self.id, output)
            days = fields.get("silent_s", 0) / DAY_SECONDS
            why = f"it has had no sample for {days:g} days" if days else "it is forgotten on request"
            output.add_event(Event(self.id, None, "forgotten", f"{why}, and all of its data is removed"))
        elif state.plan and "after" in fields:
            self._results.publish_plan(None, output)
        self.is_forgotten, self._tracker = True, None
        state.accepted, state.message, state.plan = 0, None, None

    def _rename(self, old: str, new: str, output: AssetOutput) -> None:
        state = self._state
        state.id = output.id = self._refusals.asset = new
        state.keeps_model |= bool(self._models.entry_for(old))
        state.message, state.plan = (each and each | {"asset": new} for each in (state.message, state.plan))
        if self._tracker:
            self._tracker.rename(new)
        self._model_due = 0.0
        self._vacate(old, output)
        self._announce("renamed", f"it was {old}, and is now {new}", output)

    def _vacate(self, asset_id: str, output: AssetOutput) -> None:
        """Another asset may have the id already, and be ahead. It must then publish its results again."""
        output.vacated, output.discovery_prefix = asset_id, self._state.discovery_prefix
        self._state.discovery_prefix = self._settings.discovery_prefix
        output.requests.append(JournalEntry.of("rename", {"to": asset_id}, self._entry.arrived))

    def _present_model(self) -> list[Any] | None:
        """A model's source and a seed, which is how the journal and the record name a model."""
        tracker = self._tracker
        return self._state.next_model or ([tracker.model.source, tracker.seed] if tracker else None)

    def _wanted_model(self) -> list[Any] | None:
        """What the configuration gives, if that is not what the asset has. With none, it keeps its own."""
        if not (self._tracker and (present := self._present_model())):
            return None
        with suppress(SampleRefused):
            if self._state.keeps_model and not self._models.entry_for(self.id):
                source = present[0]
            else:
                source = self._models.choose(self.id, [self._tracker.model.dynamics.measurement]).source
            if (wanted := [source, self._seed]) != present:
                return wanted
        self._model_due = math.inf
        return None

    def _read_model(self, stored: list[Any]) -> tuple[Model, int]:
        try:
            return self._models.from_source(stored[0]), stored[1]
        except InputError:  # a user's kind has gone
            return self._choose_model([]), self._seed

    def _change_model(self, wanted: list[Any], output: AssetOutput) -> None:
        old, state, self._model_due = self._tracker, self._state, 0.0
        if old is None or wanted == self._present_model():
            return
        (model, seed), state.next_model = self._read_model(wanted), None
        try:
            self._tracker, must_predict = checkpoint.read(
                checkpoint.dump(old), model, seed, may_take_over=True
            )
        except ChangedUnits as change:
            state.next_model = wanted
            self._announce("model_changed", f"{change}, so the asset is tracked again", output)
            self._begin_retrack(output)
        except (ChangedModel, DamagedCheckpoint):
            state.next_model = wanted
            what = f"{model.name} ({model.kind}) cannot go on from this estimate"
            cure = "it starts with the next sample; `pfstream assets retrack` gives it the earlier ones"
            self._announce("model_changed", f"{what}, so {cure}", output)
        else:
            is_new = (checkpoint.fingerprint(model), seed) != (checkpoint.fingerprint(old.model), old.seed)
            if is_new:
                self._announce("model_changed", f"{model.name} has taken over from the estimate", output)
            else:
                self._announce(
                    "settings_changed", f"{model.name} has new settings; the estimate is kept", output
                )
            if must_predict and (step := self._tracker.predict_again("model" if is_new else "settings")):
                self._results.add_repeat(step, output)
            if self._results.refresh_state(self._last) or must_predict:
                self._results.publish_all(self._last, output)

    def _tracker_for(self, readings: Mapping[str, object], output: AssetOutput) -> Tracker:
        if not (stored := self._state.next_model):
            return super()._tracker_for(readings, output)
        model, seed = self._read_model(stored)
        if old := self._tracker:
            read_sample(readings, model.fields, self._entry.arrived)  # the old answer outlasts a refusal
            if self._state.plan:
                self._results.publish_plan(None, output)
            self._reset(output)
        tracker, self._state.next_model = self._start_tracker(model, seed, output), None
        if old:
            tracker.count_on_from(old)
        return tracker

    def _begin_retrack(self, output: AssetOutput) -> None:
        stored = self._present_model()
        model, seed = self._read_model(stored) if stored else (None, self._seed)
        models = ModelSelector(fallback=model) if model else self._models
        # It is never checkpointed, so after a crash the last answer is still there, and this starts again.
        new_asset = partial(Asset, self.name, models, seed, self._find_blocks, checkpoint_samples=2**62)
        self.retrack = Retrack(new_asset, self._entry.position)
        if self._recovery_end:
            self._recovery_end = self.position
        self._announce("retrack_started", "it is tracked again from the journal; its answer stays up", output)

    def _track_again(self, retrack: Retrack, output: AssetOutput) -> None:
        before = retrack.progress
        retrack.asset.process()
        if not retrack.is_done:
            if int(10 * retrack.progress) > int(10 * before):
                output.add_event(Event(self.id, None, "retrack_progress", f"{retrack.progress:.0%} is done"))
            self.summary = self.summary._replace(retracked=retrack.progress)
            return
        self.retrack, self.position = None, self._entry.position
        self._adopt(retrack.asset, output if self.position > self._announced else self.new_output())
        output.announced, self._unsaved_steps, self._has_new_messages = self.position, self._save_every, False
        self._finish(output)
        self.save(output)

    def _adopt(self, rebuilt: Asset, output: AssetOutput) -> None:
        """Its history and its score stay, since they say what was answered at the time."""
        state, new, tracker = self._state, rebuilt._state, rebuilt._tracker
        if not (tracker and new.accepted):
            self._announce("retrack_finished", "the journal has no usable sample; nothing changed", output)
            return
        tracker.rename(self.id)
        self.history.score.rebase(tracker.last.age if tracker.last else 0.0)
        self._tracker, state.next_model, state.health = tracker, None, new.health
        state.accepted = max(state.accepted, new.accepted)
        state.message, state.plan = (each and each | {"asset": self.id} for each in (new.message, new.plan))
        self._announce("retrack_finished", f"{new.accepted:,} samples have been tracked again", output)
        if not (state.message and tracker.last and tracker.last.prediction):
            output.withdraw_results()
        self._results.publish_all(self._last, output)
