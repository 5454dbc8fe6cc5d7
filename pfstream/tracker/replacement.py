"""Notices that a part was replaced with no `reset`: a worn part's level drops to a new part's, and stays.

Three things look like that and are not. A bearing that seems to heal does so slowly, or from a low level. A
transient may end at a new part's level, but was brief. A false reading of full health ends at the old level,
which undoes the replacement. Times are shares of the part's age, so that they suit any clock and any life.
"""

import math
from collections.abc import Sequence
from statistics import median
from typing import Literal, NamedTuple

from pfstream.dynamics.observation import Observation
from pfstream.state import State, Stateful, Values
from pfstream.tracker.new_part import NewParts

# The figures in this file are judgements, checked on the bearings and cells that the docs measure.
# A mark is kept for each 1% of the age. They cover this share of it, and are never fewer than a few.
MARK_EVERY, MARKS_COVER, FEW = 0.01, 0.3, 5
# As shares of the way to failure: a worn part is past the first at 80% of its marks, and the second at half.
SHOWS_WEAR, WORN = 0.1, 0.2
# A reading is a new part's within this many sd, or this share of the worn level. It must also have dropped.
NEW_SD, NEW_SHARE, DROP_SD = 2.5, 0.15, 4.0
# A change is believed after a few readings that span the first share of the age, or two that span the second.
BRIEF, LONG = 0.01, 0.1
# A step this many times as long as the one before leaves time to change a part.
PAUSE_STEPS = 3.0
# A replacement can be undone until the new part has this share of the old one's age, by a jump of between
# these multiples of the worn level. That level is a median over the marks, so it lags.
UNDONE_WITHIN, UNDOING_JUMP = 0.25, (0.6, 3.0)

Change = Literal["suspected", "replaced", "undone"]


class Mark(NamedTuple):
    age: float
    wear: float
    """The estimate's share of the way to failure."""
    gaps: Sequence[float]
    """How far each sensor's reading is from a new part's, in sd."""


class ReplacementDetector(Stateful):
    def __init__(self, new: NewParts) -> None:
        self._new = new
        self._marks: list[Mark] = []
        self._worn: Sequence[float] = ()
        """The gaps that the part has lately held, if it is worn."""
        self._dt, self._failed_and_paused = 0.0, False
        self._suspects, self._suspected_for = 0, 0.0
        self._old: Values | None = None
        """While a replacement can be undone, all that was known of the old part."""

    def judge(self, observation: Observation, age: float, margin: float, has_failed: bool) -> Change | None:
        """`margin` is the last estimate's. Follow "replaced" with `replace`, and "undone" with `undo`."""
        dt = observation.dt
        has_paused = observation.is_stopped or dt > PAUSE_STEPS * self._dt > 0
        self._dt, self._failed_and_paused = dt, has_failed and (self._failed_and_paused or has_paused)
        if self._old and age > UNDONE_WITHIN * self._old["age"] and not self._suspects:
            self._old = None
        if all(map(math.isnan, observation.readings)):
            return None
        new = self._new.under(observation.inputs)
        gaps = [(x - each.level) / each.sd for x, each in zip(observation.readings, new.sensors, strict=True)]
        is_back = self._is_old_part(gaps)
        if not (is_back or self._is_new_part(gaps)):
            self._suspects, self._suspected_for = 0, 0.0
            self._mark(Mark(age, 1 - margin / new.margin if new.margin > 0 else 0.0, gaps))
            return None
        self._suspected_for += dt if self._suspects else 0.0
        self._suspects += 1
        if self._suspected_for <= age * (BRIEF if self._suspects >= FEW else LONG):
            return "suspected"
        return "undone" if is_back else "replaced"

    def replace(self, age: float, life: State) -> float:
        """Keep the old part's life in case it comes back, and return the new part's age."""
        worn = self._worn_gaps()
        self._old = {"marks": self._marks, "worn": worn, "age": age - self._suspected_for, "life": life}
        return self._go_on([], ())

    def undo(self) -> tuple[float, State]:
        """The old part's age and life. The time between counts as a stop."""
        assert self._old
        old, self._old = self._old, None
        return old["age"] + self._go_on(old["marks"], old["worn"]), State(*old["life"])

    def get_state(self) -> State:
        run = {"dt": self._dt, "failed_and_paused": self._failed_and_paused}
        run |= {"suspects": self._suspects, "suspected_for": self._suspected_for}
        return State({"marks": self._marks, "worn": self._worn, "old": self._old}, run)

    def set_state(self, unit: Values, run: Values) -> None:
        self._go_on(unit["marks"], unit["worn"])
        self._old, self._dt, self._failed_and_paused = unit["old"], run["dt"], bool(run["failed_and_paused"])
        self._suspects, self._suspected_for = run["suspects"], run["suspected_for"]

    def _go_on(self, marks: Sequence[Mark], worn: Sequence[float]) -> float:
        """Returns the time since the change was first suspected."""
        elapsed, self._marks, self._worn = self._suspected_for, [Mark(*mark) for mark in marks], worn
        self._suspects, self._suspected_for, self._failed_and_paused = 0, 0.0, False
        return elapsed

    def _mark(self, mark: Mark) -> None:
        if self._marks and mark.age < (1 + MARK_EVERY) * self._marks[-1].age:
            return
        marks = [*self._marks, mark]
        while len(marks) > FEW and marks[0].age < (1 - MARKS_COVER) * mark.age:
            del marks[0]
        self._marks, self._worn, wear = marks, (), sorted(each.wear for each in marks)
        if len(marks) >= FEW and wear[len(wear) // 5] > SHOWS_WEAR and median(wear) > WORN:
            self._worn = [_middle(sensor) for sensor in zip(*(each.gaps for each in marks), strict=True)]

    def _worn_gaps(self) -> Sequence[float]:
        """A part that failed abruptly was never worn for long. A pause tells that from a transient."""
        if self._worn or not (self._failed_and_paused and self._marks):
            return self._worn
        worst = max(self._marks, key=lambda mark: mark.wear)
        return [0.0 if math.isnan(gap) else gap / max(worst.wear, 1.0) for gap in worst.gaps]

    def _is_new_part(self, gaps: Sequence[float]) -> bool:
        if not (worn := self._worn_gaps()):
            return False
        k = _most_worn(worn, gaps)
        held, gap = abs(worn[k]), math.copysign(1.0, worn[k]) * gaps[k]
        near = max(NEW_SD, NEW_SHARE * held)
        # Once suspected, it may have begun to wear in its turn. No worn part looks better than new.
        most = max(near, held / 2) if self._suspects else near
        return -2 * near <= gap <= min(most, held - DROP_SD)

    def _is_old_part(self, gaps: Sequence[float]) -> bool:
        if not self._old:
            return False
        worn, (least, most) = self._old["worn"], UNDOING_JUMP
        k = _most_worn(worn, gaps)
        jump = gaps[k] - _middle([mark.gaps[k] for mark in self._marks[-FEW:]])
        return bool(abs(jump) > DROP_SD and least * worn[k] ** 2 < jump * worn[k] < most * worn[k] ** 2)


def _middle(gaps: Sequence[float]) -> float:
    return median([gap for gap in gaps if not math.isnan(gap)] or [0.0])


def _most_worn(worn: Sequence[float], gaps: Sequence[float]) -> int:
    """Of the sensors that have a reading, the one that wear had moved furthest."""
    return max(range(len(gaps)), key=lambda k: -1.0 if math.isnan(gaps[k]) else abs(worn[k]))
