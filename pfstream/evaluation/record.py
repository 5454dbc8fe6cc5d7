"""Keeps score as an asset runs: when a run ends, the answers that stood during it are judged.

A run is a battery's discharge or a worn unit's life, and is measured in time in use. The figures are those of
`scoring`, which needs a whole log; here they come from a bounded sample of the answers.
The daemon imports this module, so it must stay light. docs/how-to/watch.md states the rules.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from pfstream.prognosis.distribution import Summary
from pfstream.state import Values
from pfstream.tracker.results import Event, Message, Step
from pfstream.weighted import Array

# The shares of a life at which answers are scored. They span it, with one more where the end is near.
CHECKPOINTS = (0.2, 0.4, 0.6, 0.8, 0.9)
# A missing or later answer counts as this many lives, so that giving no answer never improves a score.
LATEST_END = 3.0
# An answer is kept each time that the run has grown by this factor. That is 82 at most, whatever its length.
ANSWER_SPACING = 1.02
# Of the last five runs that tested the intervals, this many missed raise the warning, and this few clear it.
# If a twentieth of runs miss by chance, three of five do so about once in a thousand.
RECENT_RUNS, MISSES_TO_WARN, MISSES_TO_CLEAR = 5, 3, 1

NEW_UNIT = ("part_replaced", "pack_swapped")
Outcome = Literal["running", "ended", "stopped", "withdrawn"]


class Tally(NamedTuple):
    """Sums over the answers that were judged."""

    runs: int = 0
    answers: int = 0
    held: int = 0
    error_sum: float = 0.0

    @classmethod
    def total(cls, tallies: Iterable["Tally"]) -> "Tally":
        """The same in any order, since that of a fleet's assets can change with a restart."""
        runs, answers, held, errors = zip(cls(), *tallies, strict=True)
        return cls(sum(runs), sum(answers), sum(held), math.fsum(errors))

    @property
    def error(self) -> float | None:
        return self.error_sum / self.answers if self.answers else None

    @property
    def coverage(self) -> float | None:
        return self.held / self.answers if self.answers else None

    def to_message(self) -> Message:
        return {"runs": self.runs, "error": self.error, "coverage": self.coverage, "answers": self.answers}


class TrackRecord(NamedTuple):
    """An asset's score so far. It is replaced whole, so any thread may read it."""

    models: Mapping[str, Tally] = {}
    recent: tuple[bool, ...] = ()
    """Whether the intervals missed, in each of the last runs that tested them."""

    def after(self, run: "Run") -> "TrackRecord":
        if not (answers := run.judged()):
            return self
        counted = [each for each in answers if each.held is not None]
        models, recent = dict(self.models), self.recent
        if counted:
            models[run.model] = Tally.total([models.get(run.model, Tally()), _tally(counted)])
        # A run that stopped short of its intervals says nothing of them.
        if counted or 2 * sum(each.low <= run.used for each in answers) > len(answers):
            recent = (*recent, 2 * sum(not each.held for each in counted) > len(answers))[-RECENT_RUNS:]
        return TrackRecord(models, recent)


class Judged(NamedTuple):
    """The answer that stood at a share of a run, as the length that it gave for the whole run."""

    share: float
    low: float
    median: float
    high: float
    held: bool | None
    """None if the run stopped before that could be known."""
    error: float | None


def _tally(counted: list[Judged]) -> Tally:
    held, errors = sum(bool(each.held) for each in counted), sum(each.error or 0.0 for each in counted)
    return Tally(int(bool(counted)), len(counted), held, errors)


@dataclass
class Run:
    number: int
    life: int
    model: str
    began: float
    t: float
    """The time of its latest step in use."""
    first_age: float
    outcome: Outcome = "running"
    used: float = 0.0
    last_step: float = 0.0
    """The time in use since the step before. An end is known only to lie within it."""
    answers: Array = field(default_factory=lambda: np.empty((0, 4)))
    """Rows of the time in use, and the low, median and high of the run's length as it was then predicted."""
    start_seen: bool = True
    """If not, its length is unknown."""
    went_on: bool = False
    """Whether it seemed to end, and then the failure cleared."""

    def advance(self, step: Step) -> None:
        # A battery's age includes gaps and the start of each parking, which no prediction counts.
        used = self.used + step.used if step.pack else max(step.age - self.first_age, 0.0)
        if used == self.used:
            return
        self.t, self.used, self.last_step = step.t, used, max(used - self.used, 0.0)
        while len(self.answers) and self.answers.item(-1, 0) >= used:  # a wrong date has been undone
            self.answers = self.answers[:-1]
        is_due = not len(self.answers) or used >= ANSWER_SPACING * self.answers.item(-1, 0)
        if is_due and step.status != "failed" and (left := step.remaining):
            self._keep(left)

    def judged(self) -> list[Judged]:
        if self.outcome not in ("ended", "stopped") or not self.start_seen:
            return []
        rows = (self.answers[:, 0].searchsorted(share * self.used, "right") for share in CHECKPOINTS)
        standing = zip(CHECKPOINTS, rows, strict=True)
        return [self._judge(share, *self.answers[row - 1, 1:].tolist()) for share, row in standing if row]

    def to_message(self) -> Message:
        answers = self.judged()
        score = _tally([each for each in answers if each.held is not None])
        is_over = self.outcome != "running"
        return {
            "run": self.number,
            "life": self.life,
            "model": self.model,
            "outcome": self.outcome,
            "went_on": self.went_on,
            "t": self.began,
            "end": self.t if is_over else None,
            "used": self.used if is_over and self.start_seen else None,
            "counts": bool(score.runs),
            "error": score.error,
            "coverage": score.coverage,
            "answers": [each._asdict() for each in answers],
        }

    def drop_answers(self) -> None:
        self.answers = self.answers[:0]

    def to_values(self) -> Values:
        return vars(self) | {"answers": self.answers.tolist()}

    @classmethod
    def from_values(cls, values: Values) -> "Run":
        return replace(cls(**values), answers=np.array(values["answers"], float).reshape(-1, 4))

    def _keep(self, left: Summary) -> None:
        lengths = (math.inf if x is None else self.used + x for x in (left.low, left.median, left.high))
        self.answers = np.concatenate([self.answers, [[self.used, *lengths]]])
        while len(self.answers) > 1 and self.answers.item(1, 0) <= CHECKPOINTS[0] * self.used:
            self.answers = self.answers[1:]

    def _judge(self, share: float, low: float, median: float, high: float) -> Judged:
        has_outlived = high < self.used - self.last_step * (self.outcome == "ended")
        if self.outcome == "stopped" and not has_outlived:
            return Judged(share, low, median, high, None, None)
        error = abs(min(median / self.used, LATEST_END) - 1)
        return Judged(share, low, median, high, low <= self.used and not has_outlived, error)


class Scorekeeper:
    """Cuts an asset's steps into runs and lives, and judges each run at its end.

    A failure may clear and a replacement may be undone, so the last runs are judged anew until settled.
    """

    def __init__(self) -> None:
        self.record = TrackRecord()
        self.life = 1
        self.run: Run | None = None
        """The present run. There is none while a battery charges, or rests after a charge."""
        self.is_warning = False
        self.has_missed_start = False
        """Whether the present run may have begun before any score was kept."""
        self._runs = 0
        self._settled = TrackRecord()
        self._replaced: Run | None = None
        """The run of the part before this one, while the replacement may yet be undone."""
        self._changed: dict[int, Run] = {}

    def add(self, step: Step) -> list[Event]:
        """Returns the events that the step brings: the intervals keep missing, or hold again."""
        for event in step.events:
            if event.name in NEW_UNIT:
                self._end_life(may_return=event.name == "part_replaced")
            elif event.name == "recharged":
                self._close()
            elif event.name == "replacement_undone":
                self._undo_replacement()
        if step.status == "charging":
            self._close()
        elif not step.misread:
            self._follow(step)
        elif self.run and self.run.outcome == "running":
            self.run.drop_answers()  # its use is no longer counted, so they could not be judged
        return self._review(step.asset, step.t)

    def reset(self, asset: str, t: float | None) -> list[Event]:
        self._end_life(may_return=False)
        return self._review(asset, t)

    def rebase(self, age: float) -> None:
        """The asset has been tracked again, perhaps from only a part of its life, and now has this age."""
        if self.run:
            self.run.first_age = age - self.run.used

    def take_changed(self) -> Iterable[Run]:
        """The runs that have begun, ended or been taken back since the last call."""
        changed, self._changed = self._changed, {}
        return changed.values()

    def to_values(self) -> Values:
        return {
            "life": self.life,
            "runs": self._runs,
            "is_warning": self.is_warning,
            "has_missed_start": self.has_missed_start,
            "settled": self._settled,
            "open": [run and run.to_values() for run in (self._replaced, self.run)],
        }

    def set_values(self, values: Values) -> None:
        self.life, self._runs, self.is_warning = values["life"], values["runs"], values["is_warning"]
        self.has_missed_start = values["has_missed_start"]
        models, recent = values["settled"]
        self._settled = TrackRecord({name: Tally(*sums) for name, sums in models.items()}, tuple(recent))
        self._replaced, self.run = (run and Run.from_values(run) for run in values["open"])
        self._count()

    def _follow(self, step: Step) -> None:
        has_failed = step.status == "failed"
        if self.run is None:
            if step.pack and not step.used:
                return
            self._runs += 1
            self.run = Run(self._runs, self.life, step.model.name, step.t, step.t, step.age)
            self.run.start_seen = not self.has_missed_start
            self._mark(self.run, "running")
        run = self.run
        if run.outcome == "ended":
            if has_failed:
                return
            run.went_on = True
            self._mark(run, "running")
        if run.model != step.model.name:  # a model is judged only on its own answers
            run.model = step.model.name
            run.drop_answers()
            self._mark(run, "running")
        run.advance(step)
        if has_failed:
            self._mark(run, "ended")

    def _end_life(self, may_return: bool) -> None:
        self._close(may_return)
        self.life += 1

    def _close(self, may_return: bool = False) -> None:
        self.has_missed_start = False
        if self.run is None:
            return
        run, self.run = self.run, None
        self._mark(run, "stopped" if run.outcome == "running" else run.outcome)
        if self._replaced:
            self._settled = self._settled.after(self._replaced)
        self._replaced = run if may_return else None
        if not may_return:
            self._settled = self._settled.after(run)

    def _undo_replacement(self) -> None:
        if not (self._replaced and self.run):
            return
        self._mark(self.run, "withdrawn")
        self.run, self._replaced = self._replaced, None
        self.life, self._runs = self.run.life, self.run.number
        self._mark(self.run, "ended" if self.run.outcome == "ended" else "running")

    def _mark(self, run: Run, outcome: Outcome) -> None:
        run.outcome, self._changed[run.number] = outcome, run

    def _count(self) -> None:
        record = self._settled
        for run in filter(None, (self._replaced, self.run)):
            record = record.after(run)
        self.record = record

    def _review(self, asset: str, t: float | None) -> list[Event]:
        if not self._changed:
            return []
        self._count()
        misses, was_warning = sum(self.record.recent), self.is_warning
        self.is_warning = misses > MISSES_TO_CLEAR if was_warning else misses >= MISSES_TO_WARN
        if self.is_warning == was_warning:
            return []
        message = f"the 95% intervals missed in {misses} of the last {len(self.record.recent)} runs"
        if self.is_warning:
            return [Event(asset, t, "intervals_missing", f"{message}; fit the model to this asset's export")]
        return [Event(asset, t, "intervals_holding", message)]
