"""What a tracker asks of a learner. A kind that learns nothing between runs gets this one."""

from collections.abc import Sequence
from typing import NamedTuple

from pfstream.dynamics.observation import Jump, Notice, Observation
from pfstream.filters.belief import Belief
from pfstream.learning.health import Gauge
from pfstream.prognosis.distribution import Summary
from pfstream.state import Stateful
from pfstream.weighted import Array


class PackReport(NamedTuple):
    """What is known of a battery beyond the filter's belief."""

    cycles: float
    life_cycles: Summary | None
    to_full: Summary | None
    gauge: Gauge


class Learner(Stateful):
    @property
    def is_floor(self) -> bool:
        """Whether the unit has worked on past its threshold, so that nothing trips there between samples."""
        return False

    def between_runs(self, observation: Observation, belief: Belief) -> Array | None:
        """Called before a filter step. Returns particles if the filter should start again from them."""
        return None

    def note_jump(self, jump: Jump) -> None:
        """The filter has started again from a reading."""

    def observe(self, observation: Observation, belief: Belief, has_failed: bool) -> Sequence[Notice]:
        """Called after the filter has taken an observation in."""
        return ()

    def report(self, observation: Observation, belief: Belief | None) -> PackReport | None:
        return None
