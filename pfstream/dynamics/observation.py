"""What the filter and the forecasters are given for each sample, and the preprocessor that makes it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from pfstream.errors import SampleRefused
from pfstream.sample import LARGEST_VALUE, Sample
from pfstream.state import State, Stateful, Values
from pfstream.weighted import Array

Activity = Literal["working", "pausing", "idle", "charging"]
"""A pause counts as time in use. Idle and charging time does not."""


class Gap(NamedTuple):
    """What may have happened to a battery while no samples came."""

    current: float
    """The mean current, if use went on as before."""
    chance: float
    """The probability that it did."""
    guessed_km: float = 0.0
    """The distance if it did, where no odometer tells."""


class Roughness(NamedTuple):
    """How much a battery's load is varying. A circuit model is less exact under a rough load."""

    swing: float = 0.0
    """The latest change of current, in A."""
    rms_current: float = 0.0
    charge_sd: float = 0.0
    """The uncertainty of the charge counted in this step, in A s, from changes between the samples."""


class Inputs(dict[str, float | Array]):
    """A kind's inputs by name, and what the preprocessor has found out about the step that they drive."""

    gap: Gap | None = None
    roughness = Roughness()
    is_flat = False
    """The readings show no wear, so the unit is taken not to be wearing."""
    clock_age: float | None = None
    """At a unit's first reading: its age, if its clock began with its life."""
    guessed_variances: tuple[float, ...] = ()
    """What each reading's variance gains because missing sensors had to be guessed."""
    resolution = 0.0
    """The size of the main reading's steps, if they are coarse."""
    added_variance = 0.0
    """What the main reading's variance gains because it is coarse, or because an input is a guess."""

    def updated(self, values: Mapping[str, float | Array]) -> "Inputs":
        """A copy with new values for some inputs."""
        inputs = Inputs(self | dict(values))
        inputs.gap, inputs.roughness, inputs.is_flat = self.gap, self.roughness, self.is_flat
        inputs.resolution, inputs.added_variance = self.resolution, self.added_variance
        return inputs


class Usage(NamedTuple):
    """A stretch of time in use: each load's mean, and its peak if that differs from the mean."""

    dt: float
    loads: Mapping[str, float]
    peaks: Mapping[str, float] = {}

    def joined(self, later: "Usage") -> "Usage":
        """Two stretches as one. Each load keeps its peak and its integral, such as charge or energy."""
        dt = self.dt + later.dt
        share = later.dt / dt if dt else 0.0
        loads, peaks = {}, {}
        for name, load in self.loads.items():
            loads[name] = load + share * (later.loads[name] - load)
            peaks[name] = max(self.peaks.get(name, load), later.peaks.get(name, later.loads[name]))
        return Usage(dt, loads, peaks)


class Notice(NamedTuple):
    """Something that the user should hear of. The tracker publishes it as an event."""

    name: str
    message: str
    figures: Mapping[str, float] = {}
    """Further fields of the event."""


class Jump(NamedTuple):
    """The explanation of a jump in the readings that made the filter start again."""

    notice: Notice | None = None
    is_new_unit: bool = False


class FleetOpinion(NamedTuple):
    """A lognormal time left, estimated from similar units, to be blended into a prediction."""

    median: float
    log_sd: float
    weight: float


@dataclass(slots=True)
class Observation:
    dt: float
    """The time since the last observation."""
    readings: tuple[float, ...]
    """One for each of the kind's measurements, or NaN where there is none to trust."""
    inputs: Inputs
    usage: Sequence[Usage] = ()
    """The time in use that this sample adds to the history of the load."""
    activity: Activity = "working"
    notices: Sequence[Notice] = ()
    begins_run: bool = False
    """The next time in use is the start of a new run, as it is after a charge."""
    is_stopped: bool = False
    """The machine stands still: it does not wear, and its readings say nothing of its health."""
    features: Mapping[str, float] | None = None
    """The features behind the reading, if that is a condition indicator."""
    drivers: Mapping[str, float] = field(default_factory=dict)
    """The features that have moved the indicator most, each with its part of it."""
    doubt: float = 0.0
    """The relative error that a prediction gains from guessed readings, or from a unit unlike its fleet."""
    fleet_opinion: FleetOpinion | None = None
    gains: Mapping[str, float] = field(default_factory=dict)
    """What this step added to each of the kind's totals, such as the energy drawn."""
    worst: "Observation | None" = None
    """In an average of several samples, the one that came nearest to the cut-off."""
    interval: float = 0.0
    """The usual time between a battery's samples, before any averaging."""
    is_unread: bool = False
    """A faulty sensor has left no reading, so nothing could show a failure."""
    follows_fault: bool = False
    """A sensor is faulty or lately was, so a jump of the estimate is only the filter catching up."""
    guessed_s: float = 0.0
    """For how long a battery's current has had to be guessed."""

    @property
    def reading(self) -> float:
        """The kind's main measurement."""
        return self.readings[0]

    @property
    def used(self) -> float:
        """The time in use that this sample proves: its `usage`, and a gap in which use probably went on."""
        used, gap = 0.0, self.inputs.gap
        for usage in self.usage:
            used += usage.dt
        if gap and gap.current > 0 and gap.chance > 0.5:
            used += self.dt - min(self.dt, self.interval or self.dt)
        return used

    def to_values(self) -> Values:
        """What is still needed once the filter and the forecasters have had this observation."""
        return {
            "readings": self.readings,
            "inputs": dict(self.inputs),
            "gap": self.inputs.gap,
            "roughness": self.inputs.roughness,
            "is_flat": self.inputs.is_flat,
            "activity": self.activity,
            "features": self.features,
            "drivers": list(self.drivers.items()),
            "doubt": self.doubt,
            "coarseness": [self.inputs.resolution, self.inputs.added_variance],
            "is_unread": self.is_unread,
            "fleet_opinion": self.fleet_opinion,
        }

    @classmethod
    def from_values(cls, values: Values) -> "Observation":
        inputs = Inputs(values["inputs"])
        inputs.gap = values["gap"] and Gap(*values["gap"])
        inputs.roughness, inputs.is_flat = Roughness(*values["roughness"]), values["is_flat"]
        inputs.resolution, inputs.added_variance = values.get("coarseness", (0.0, 0.0))
        return cls(
            0.0,
            tuple(values["readings"]),
            inputs,
            activity=values["activity"],
            features=values["features"],
            drivers=dict(values.get("drivers", ())),
            doubt=values.get("doubt", 0.0),
            is_unread=values.get("is_unread", False),
            fleet_opinion=values["fleet_opinion"] and FleetOpinion(*values["fleet_opinion"]),
        )


class Preprocessor(Stateful):
    """Turns one unit's samples into observations. An input that is absent keeps its last or nominal value."""

    def __init__(
        self,
        measurements: Sequence[str],
        nominal: Mapping[str, float | None],
        limits: Mapping[str, float] | None = None,
    ) -> None:
        self._measurements = measurements
        self._required = [name for name, value in nominal.items() if value is None]
        self._limits = dict.fromkeys(nominal, LARGEST_VALUE) | dict(limits or {})
        self._held = {name: value for name, value in nominal.items() if value is not None}

    def check(self, sample: Sample) -> None:
        """Raise `SampleRefused` if `read` would. Nothing changes."""
        self._readings_in(sample)
        self._inputs_in(sample)

    def read(self, sample: Sample, dt: float) -> Observation:
        """Raises `SampleRefused`, and then nothing has changed."""
        readings = self._readings_in(sample)
        self._held = self._inputs_in(sample)
        return Observation(dt, readings, Inputs(self._held), [Usage(dt, self._held)])

    def review(self, particles: Array, weights: Array) -> Sequence[Notice]:
        """Look at the belief after a filter step. A notice makes the standing prediction out of date."""
        return ()

    def explain_jump(self, before: float, after: float) -> Jump:
        """The watched quantity was estimated at `before`, and the filter has started again at `after`."""
        return Jump()

    def get_state(self) -> State:
        return State({}, {"inputs": self._held})

    def set_state(self, unit: Values, run: Values) -> None:
        self._held = run["inputs"]

    def _readings_in(self, sample: Sample) -> tuple[float, ...]:
        readings = []
        for name in self._measurements:
            reading = sample.values.get(name)
            if reading is None or not -LARGEST_VALUE <= reading <= LARGEST_VALUE:
                if reading is not None and math.isinf(reading):
                    raise SampleRefused("not_finite", f"{name} is not a finite number")
                reading = math.nan
            readings.append(reading)
        return tuple(readings)

    def _inputs_in(self, sample: Sample) -> dict[str, float]:
        inputs = dict(self._held)
        for name, limit in self._limits.items():
            value = sample.values.get(name)
            if value is not None and -limit <= value <= limit:
                inputs[name] = value
            elif value is None or (math.isnan(value) and name not in self._required):
                if name not in inputs:
                    raise SampleRefused("missing_input", f"{name} is missing; send it with each sample")
            elif not math.isfinite(value):
                raise SampleRefused("not_finite", f"{name} is not a finite number")
            else:
                message = f"{name} is {value:g}, past the {limit:g} that the model allows; check its unit"
                raise SampleRefused("out_of_range", message)
        return inputs
