"""Applies the rule of time (`pfstream.clock`) to a tracker, and takes it back when a date proves wrong.

Before each time jump, the tracker's state is copied. A checkpoint must stay small however many jumps are
pending, so it holds only the oldest copy and the few samples since, which are tracked again on loading.
A long jump stays undoable for more samples than is worth tracking again, so its copy is stored beside them.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pfstream.clock import UNDOABLE_SAMPLES, Clock, Tick
from pfstream.dynamics.observation import Notice
from pfstream.sample import Sample
from pfstream.state import State, Stateful, Values, copied, get_states, set_states


class TimedSample(NamedTuple):
    """A sample with what the clock made of it. Tracking it needs nothing else."""

    sample: Sample
    dt: float
    predictions: int
    """How many predictions had been published when it came. Undoing a time jump does not take them back."""
    notice: Notice | None = None
    jumps_from: float | None = None
    undoes_settings: bool = False
    """Whether it takes the tracker back to a prediction from before a change of settings."""
    predicted_again: Sequence[tuple[float, str]] = ()
    """The time and reason of each `Tracker.predict_again` between this sample and the next."""


class Timeline:
    """`judge` a sample, then `accept` it if it proves usable."""

    def __init__(self, parts: Mapping[str, Stateful], clock: Clock) -> None:
        self.clock = clock
        self._parts = parts
        self._saved: dict[float | None, State] = {}
        """The state before each jump that can still be undone, by the time that it jumped from."""
        self._since_saved: list[TimedSample] = []

    def judge(
        self, sample: Sample, predictions: int, check: Callable[[Sample], None]
    ) -> tuple[TimedSample, Tick]:
        """Time a sample. If it shows that a jump was a wrong date, roll every part back to before the jump.

        Raises `SampleRefused`, and then changes no part. So must `check`, if the tracker would refuse it.
        """
        tick, before, notice = self.clock.judge(sample, check), self.clock.t, None
        undoes_settings = False
        if jump := tick.undoes:
            set_states(self._parts, *self._saved[jump.start])
            undoes_settings = any(
                each.predicted_again for each in self._since_saved if each.sample.t > jump.start
            )
            self._since_saved = [each for each in self._since_saved if each.sample.t <= jump.start]
            message = f"t = {jump.end:.15g} was a wrong date; tracking goes on from {jump.start:.15g}"
            before, notice = jump.start, Notice("time_corrected", message)
        elif tick.restarts:
            way = "went back" if before is not None and sample.t < before else "was set forward"
            message = f"the clock {way} from {before:.15g} and is running again; tracking goes on"
            notice = Notice("clock_restarted", message)
        jumps_from = before if tick.is_jump else None
        timed = TimedSample(sample, tick.dt, predictions, notice, jumps_from, undoes_settings)
        self._save_before(timed)
        return timed, tick

    def accept(self, timed: TimedSample, tick: Tick) -> None:
        self.clock.accept(tick)
        if not (self._saved or self._since_saved):
            return
        self._saved = {jump.start: self._saved[jump.start] for jump in self.clock.undoable}
        recent = [jump.start for jump in self.clock.undoable if jump.samples <= UNDOABLE_SAMPLES]
        if recent:
            # The caller may use its dictionary or its array again for the next sample.
            timed = timed._replace(sample=Sample(*copied(_sample_values(timed.sample))))
        self._since_saved.append(timed)
        # Keep only the samples since the oldest recent jump.
        while self._since_saved and self._since_saved[0].jumps_from not in recent:
            del self._since_saved[0]

    def settle(self) -> None:
        """Make every time jump so far final."""
        self.clock.settle()
        self._saved, self._since_saved = {}, []

    def note_prediction(self, t: float, reason: str) -> None:
        """Record a prediction that no sample caused, so that loading makes it again in its place."""
        if self._since_saved:
            last = self._since_saved[-1]
            self._since_saved[-1] = last._replace(predicted_again=[*last.predicted_again, (t, reason)])

    def to_values(self) -> Values:
        """The parts' state too: as it is now, or as it was before the oldest jump that is pending."""
        pending = [each.jumps_from for each in self._since_saved]
        unit, run = self._saved[pending[0]] if pending else get_states(self._parts)
        return {
            "unit": unit,
            "run": run,
            "clock": self.clock.to_values(),
            "pending": [[_sample_values(each.sample), *each[1:]] for each in self._since_saved],
            "saved": [
                [jump.start, *self._saved[jump.start]]
                for jump in self.clock.undoable
                if jump.start not in pending
            ],
        }

    def restore(self, values: Values) -> Iterator[TimedSample]:
        """Load what `to_values` gave. This is a generator, so it loads nothing until it is iterated.

        The caller must track each sample before it asks for the next, since the state is saved in between.
        """
        set_states(self._parts, values["unit"], values["run"])
        self.clock.set_values(values["clock"])
        self._saved = {start: State(unit, run) for start, unit, run in values["saved"]}
        for sample, dt, predictions, notice, *rest in values["pending"]:
            timed = TimedSample(Sample(*sample), dt, predictions, notice and Notice(*notice), *rest)
            self._save_before(timed)
            self._since_saved.append(timed)
            yield timed

    def _save_before(self, timed: TimedSample) -> None:
        if timed.jumps_from is not None:
            self._saved[timed.jumps_from] = copied(get_states(self._parts))


def _sample_values(sample: Sample) -> list[Any]:
    return [sample.t, dict(sample.values), sample.signal, sample.sample_rate_hz]
