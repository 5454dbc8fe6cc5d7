"""Turns one asset's samples into what its filter and forecasters need.

Two stretches of use as one.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

from pfstream.errors import SampleRefused
from pfstream.sample import Sample
from pfstream.weighted import Array

# Far above any physical reading, and small enough that its square is harmless.
LARGEST_VALUE = 1e15

Activity = Literal["working", "pausing", "idle", "charging"]
"""A pause is still part of use. Idle and charging time is not."""


class Usage(NamedTuple):
    """A stretch of time in use: each load's value, and its peak where that is something else."""

    dt: float
    loads: Mapping[str, float]
    peaks: Mapping[str, float] = {}


NEW_RUN = Usage(0.0, {})
"""Not a stretch of time: it marks that the next one begins a run, as after a charge."""


class Notice(NamedTuple):
    """Something that the user should hear of, as an event."""

    name: str
    message: str


class Jump(NamedTuple):
    """What it means that the readings have left the filter behind."""

    notice: Notice | None = None
    is_new_unit: bool = False


@dataclass(slots=True)
class Observation:
    inputs: dict[str, float]
    reading: float
    """NaN if there is none to trust."""
    use: Sequence[Usage] = ()
    activity: Activity = "working"
    notices: Sequence[Notice] = ()
    after_gap: bool = False
    is_stopped: bool = False
    """The machine stands still: it does not wear, and its readings say nothing of its health."""
    features: Mapping[str, float] | None = None
    """What is behind the reading, if that is an indicator."""


class Preprocessor:
    """Holds each input at its last or nominal value while samples leave it out."""

    def __init__(
        self, measurement: str, nominal: Mapping[str, float | None], limits: Mapping[str, float] | None = None
    ) -> None:
        self._measurement = measurement
        self._required = [name for name, value in nominal.items() if value is None]
        self._limits = dict.fromkeys(nominal, LARGEST_VALUE) | dict(limits or {})
        self._held = {name: value for name, value in nominal.items() if value is not None}

    def read(self, sample: Sample, dt: float) -> Observation:
        """A refused sample changes nothing."""
        reading = self._reading(sample)
        inputs = self._inputs(sample)
        return Observation(inputs, reading, [Usage(dt, inputs)])

    def review(self, particles: Array, weights: Array) -> Sequence[Notice]:
        """What the user should hear of the belief, once the filter has taken in a sample."""
        return ()

    def explain_jump(self, before: float, after: float) -> Jump:
        """The watched quantity was thought to be `before`, and the readings insist on `after`."""
        return Jump()

    def _reading(self, sample: Sample) -> float:
        reading = sample.values.get(self._measurement)
        if reading is None:
            return math.nan
        if math.isinf(reading):
            raise SampleRefused("not_finite", f"{self._measurement} is not a finite number")
        return math.nan if abs(reading) > LARGEST_VALUE else reading

    def _inputs(self, sample: Sample) -> dict[str, float]:
        inputs = dict(self._held)
        for name, limit in self._limits.items():
            value = sample.values.get(name)
            if value is None or (math.isnan(value) and name not in self._required):
                if name not in inputs:
                    raise SampleRefused("missing_input", f"{name} is missing; send it with each sample")
            elif not math.isfinite(value):
                raise SampleRefused("not_finite", f"{name} is not a finite number")
            elif abs(value) > limit:
                message = f"{name} is {value:g}, past the {limit:g} that the model allows; check its unit"
                raise SampleRefused("out_of_range", message)
            else:
                inputs[name] = value
        self._held = inputs
        return dict(inputs)


def joined(first: Usage, second: Usage) -> Usage:
    """Each load keeps its integral, such as charge or energy, and its peak."""
    dt = first.dt + second.dt
    share = second.dt / dt if dt else 0.0
    loads, peaks = {}, {}
    for name, load in first.loads.items():
        loads[name] = load + share * (second.loads[name] - load)
        peaks[name] = max(first.peaks.get(name, load), second.peaks.get(name, second.loads[name]))
    return Usage(dt, loads, peaks)
