"""Decides which waiting assets are served next, so that the fewest samples are answered late.

An asset's next sample waits for the prediction that the last one called for, and a prediction costs as much
as dozens of filter steps. So filter steps go first. When a crowd waits to predict, they lend it the time that
they can spare, and a prediction that can still be in time goes before those that are late already.
The clock decides the order between assets, and never a result.
"""

import math
from collections import deque
from collections.abc import Iterator
from itertools import chain
from typing import Generic, TypeVar

# An answer is wanted within a second. This much of that is the worker's to spend.
IN_TIME_SECONDS = 0.8
# While so many wait to predict, a filter step may wait this long. The rest of its time is kept for a hiccup.
CROWD, SPARE_SECONDS = 4, 0.45
# However much else there is to do, the prediction that has waited longest goes after this much other work.
OLDEST_EVERY_SECONDS = 0.15

Waiter = TypeVar("Waiter")


class Turns(Generic[Waiter]):
    """Times are in seconds, on any one clock."""

    def __init__(self) -> None:
        self.prediction_seconds = 0.0
        """How long the latest prediction took, which the owner keeps up to date."""
        self._to_filter = deque[tuple[Waiter, float]]()
        """Each with the time at which it joined the queue."""
        self._to_predict = deque[tuple[Waiter, float]]()
        """Each with the time at which it will be late."""
        self._late = deque[tuple[Waiter, float]]()
        self._oldest_due = math.inf

    def __iter__(self) -> Iterator[Waiter]:
        return (waiter for waiter, _ in chain(self._to_filter, self._late, self._to_predict))

    def __len__(self) -> int:
        return len(self._to_filter) + self._predictions

    def add_to_filter(self, waiter: Waiter, now: float) -> None:
        self._to_filter.append((waiter, now))

    def add_to_predict(self, waiter: Waiter, now: float, age: float) -> None:
        """`age` is that of the sample that called for the prediction."""
        if not self._predictions:
            self._oldest_due = now + OLDEST_EVERY_SECONDS
        left = IN_TIME_SECONDS - max(age, 0.0)
        (self._to_predict if left > 0 else self._late).append((waiter, now + left))

    def take_to_predict(self, now: float) -> Waiter | None:
        """None if it is the turn of filter steps."""
        while self._to_predict and self._to_predict[0][1] < now:
            self._late.append(self._to_predict.popleft())
        # The wait counts from the end of the last such prediction, or slow ones would leave no time between.
        self._oldest_due = min(self._oldest_due, now + OLDEST_EVERY_SECONDS)
        is_overdue = now >= self._oldest_due
        if not self._predictions or not (is_overdue or self._can_filtering_wait(now)):
            return None
        if self._late and self._to_predict and not is_overdue:
            return self._to_predict.popleft()[0]
        self._oldest_due = math.inf
        return (self._late or self._to_predict).popleft()[0]

    def take_to_filter(self, most: int) -> Iterator[Waiter]:
        """Each leaves the queue only as it is asked for."""
        for _ in range(min(len(self._to_filter), most)):
            yield self._to_filter.popleft()[0]

    @property
    def _predictions(self) -> int:
        return len(self._to_predict) + len(self._late)

    def _can_filtering_wait(self, now: float) -> bool:
        if not self._to_filter:
            return True
        wait = now + self.prediction_seconds - self._to_filter[0][1]
        return self._predictions >= CROWD and wait < SPARE_SECONDS
