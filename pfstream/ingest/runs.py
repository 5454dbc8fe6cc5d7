"""One unit's rows as a whole run, under a tracker's rules of time."""

import math
from array import array
from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfstream.clock import Clock
from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.scales import Doubt
from pfstream.ingest.formats.sheets import Skipped
from pfstream.sample import Sample, TimeUnit

RECENT_ROWS = 5000  # This is more than the 4,096 samples that a clock remembers.
_ORDINARY_TIME = 1e12  # A clock refuses only times far larger than this.
# A last step is vast if it is longer than the whole log before it, and this many times the longest earlier
# step. Readings a decade apart, the most uneven schedule in ordinary use, grow only tenfold.
VAST_STEPS = 100


def disorder(setbacks: int, rows: int) -> str | None:
    """The cure for an unsorted log. Time goes back in half of shuffled rows, and a faulty clock's in few."""
    if setbacks < max(2, rows / 3):
        return None
    return (
        f"the time goes back in {setbacks:,} of {rows:,} rows, and rows out of order are not used; "
        "sort them by time, oldest first"
    )


class LogTimes:
    """Applies a tracker's rules of time (`pfstream.clock`) to one unit's rows, and gives rising times.

    A clock accepts any sample that is later than all before it, and asking it costs as much as reading the
    row. So the clock is started only at the first row out of order, and then catches up on the recent rows.
    """

    def __init__(self) -> None:
        self.latest = -math.inf  # the last accepted time, as the log gives it
        self._recent: deque[Sample] = deque(maxlen=RECENT_ROWS)
        self._clock: Clock | None = None
        self._first = math.inf
        self._offset = 0.0  # makes a restarted clock go on from where it was

    def add(self, sample: Sample) -> tuple[float, int]:
        """Return the sample's time, and how many of the last accepted samples it shows to be wrongly dated.

        Raises `SampleRefused` for a sample that a tracker would refuse for its time.
        """
        if self._clock is None and not (sample.t > self.latest and abs(sample.t) < _ORDINARY_TIME):
            self._clock = Clock()
            for earlier in self._recent:
                self._clock.accept(self._clock.judge(earlier))
        undone = 0
        if self._clock:
            tick = self._clock.judge(sample)
            self._clock.accept(tick)
            if tick.restarts:
                self._offset += self.latest + tick.dt - tick.t
            while tick.undoes and self._recent[-1].t > tick.undoes.start:
                self._recent.pop()
                undone += 1
        self._recent.append(sample)
        self.latest, self._first = sample.t, min(self._first, sample.t + self._offset)
        return sample.t + self._offset if self._offset else sample.t, undone

    def ends_on_wrong_date(self) -> bool:
        """Whether the last sample follows a vast step. Ask at the log's end, when no row can confirm it."""
        steps = [later.t - earlier.t for earlier, later in pairwise(self._recent)]
        if len(steps) < 3:  # one earlier step says nothing of what is usual
            return False
        last = steps.pop()
        return last > max(self.latest + self._offset - last - self._first, VAST_STEPS * max(steps))


@dataclass
class Loss:
    """Rows of data that were skipped one after another."""

    after: int  # how many of the run's rows come before them
    first: Skipped
    rows: int = 1


class Setback(NamedTuple):
    """A row whose time is not later than that of the row above it."""

    line: int
    after: int  # how many of the run's rows come before it
    t: float
    t_above: float
    reading: float
    reading_above: float


# A tracker takes bare times to be in its model's unit, but a model that is being learnt has none yet.
ASSUMED_SECONDS = Doubt(
    "the times have no unit, so the model counts seconds; if that is wrong, give --column-unit time=UNIT, "
    "with min, h, d or cycle"
)


@dataclass(frozen=True)
class Run:
    """One asset's record, with `t` rising.

    A measurement, a speed or a distance that was missing is NaN. Other inputs have no gaps.
    """

    name: str
    time_unit: TimeUnit
    t: NDArray[np.float64]
    values: dict[str, NDArray[np.float64]]
    skipped: int
    losses: tuple[Loss, ...] = ()
    setbacks: tuple[Setback, ...] = ()
    doubts: tuple[Doubt, ...] = ()

    def require_sorted(self) -> None:
        """Refuse a log that lost most of its rows to their order. Late or repeated rows cost fewer."""
        setbacks = sum(back.t < back.t_above for back in self.setbacks)
        if self.skipped > len(self.t) and (cure := disorder(setbacks, len(self.t) + self.skipped)):
            raise InputError(f"{self.name}: {cure}")


class RunBuilder:
    """A run that is still being read."""

    def __init__(
        self, measurement: str, inputs: Mapping[str, float | None], unheld: Mapping[str, float]
    ) -> None:
        self.skipped, self._unheld = 0, unheld
        self._measurement = measurement
        self._losses: list[Loss] = []
        self._setbacks: list[Setback] = []
        self._above = -math.inf, math.nan  # the last row's time and reading
        self._times, self._t = LogTimes(), array("d")
        # As in a tracker, an absent input keeps its last value, or its nominal one.
        self._latest = {name: math.nan if nominal is None else nominal for name, nominal in inputs.items()}
        self._values = {name: array("d") for name in (*inputs, measurement)}

    def skip(self, *rows: Skipped) -> None:
        for row in rows:
            self.skipped += 1
            if row.is_data and self._losses and self._losses[-1].after == len(self._t):
                self._losses[-1].rows += 1
            elif row.is_data:
                self._losses.append(Loss(len(self._t), row))

    def add(self, line: int, sample: Sample) -> None:
        reading = sample.values[self._measurement]
        (t_above, reading_above), self._above = self._above, (sample.t, reading)
        if sample.t <= t_above:
            self._setbacks.append(Setback(line, len(self._t), sample.t, t_above, reading, reading_above))
        try:
            t, undone = self._times.add(sample)
        except SampleRefused as refusal:
            self.skip(Skipped(line, refusal.reason, str(refusal), is_data=refusal.reason != "duplicate"))
            return
        if undone:
            self._take_back(undone)
        self._latest.update(self._unheld)
        self._latest.update(sample.values)
        for name, value in self._latest.items():
            if name not in self._values:  # With no nominal value, the first reading fills the earlier rows.
                self._values[name] = array("d", [value] * len(self._t))
            self._values[name].append(value)
        self._t.append(t)

    def _take_back(self, rows: int) -> None:
        self.skipped += rows
        for column in self._t, *self._values.values():
            del column[-rows:]
        self._latest = {name: column[-1] for name, column in self._values.items()}

    def to_run(self, name: str, time_unit: TimeUnit, doubts: Sequence[Doubt]) -> Run:
        if self._times.ends_on_wrong_date():
            self._take_back(1)
        if not self._t:
            raise InputError(f"{name}: its times are too large to use; check the time column and its unit")
        values = {key: np.array(column) for key, column in self._values.items()}
        faults = tuple(self._losses), tuple(self._setbacks), tuple(doubts)
        return Run(name, time_unit, np.array(self._t), values, self.skipped, *faults)
