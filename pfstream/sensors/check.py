"""The stage that judges readings: `judge` a sample before it is preprocessed, then `mark` its observation.

Evidence takes a few samples to build up, and a filter would be led astray meanwhile. So a reading is set
aside quietly as soon as it is suspect, and its sensor is named as faulty only when that is sure.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

from pfstream.dynamics.observation import Notice, Observation, Preprocessor
from pfstream.sample import LARGEST_VALUE, Sample
from pfstream.sensors.channel import Channel
from pfstream.sensors.temperature import Probe
from pfstream.state import State, Stateful, Values, as_tuple

TEMPERATURE = "temperature_c"
# A sensor has recovered after this many good readings in a row. They are used from the first.
GOOD_READINGS = 3
# For this many samples after a fault, a jump of the estimate is the filter catching up.
CATCHING_UP = 20
# A prediction's relative error while an input has to be held at its last value. It is a judgement.
HELD_INPUT_DOUBT = 0.08
# The user is told of a coarse sensor after this many readings, when round values are no longer chance.
SURELY_COARSE = 10


class Finding(NamedTuple):
    """Why a reading is set aside."""

    why: str | None
    """Follows the channel's name in the event. None while the reading is only suspect."""
    since: int = 0
    """How many of the readings before this one were already bad."""


SUSPECT = Finding(None)


class SensorCheck(Stateful):
    """A subclass implements `_examine` and `_coarseness`, and may extend the rest."""

    def __init__(self, measurement: str, needed: Collection[str], optional: Collection[str], probe: Probe):
        """An `optional` channel is watched only once it has been read."""
        self._measurement, self._needed, self._probe = measurement, needed, probe
        self._channels = {name: Channel() for name in (*needed, *optional)}
        self.findings: dict[str, Finding] = {}
        """About the latest sample."""
        self._faults: dict[str, int] = {}
        """Each faulty channel, with its count of good readings in a row."""
        self._notices: list[Notice] = []
        self._catching_up, self._has_told_coarse = 0, False

    @property
    def faults(self) -> tuple[str, ...]:
        return tuple(sorted(self._faults))

    @property
    def rules_out_units(self) -> bool:
        """Whether the latest sample was odd because of a sensor, and not because of a wrong unit or sign."""
        return False

    def read(
        self, sample: Sample, dt: float, last: Observation | None, preprocessor: Preprocessor
    ) -> tuple[Sample, Observation]:
        """The sample without its bad readings, and its observation. A refusal changes nothing."""
        preprocessor.check(sample)
        sample = self.judge(sample, dt, last)
        return sample, preprocessor.read(sample, dt)

    def judge(self, sample: Sample, dt: float, last: Observation | None = None) -> Sample:
        """The sample without its bad readings. `last` is the observation before it."""
        self.findings, readings = {}, {}
        for name, channel in self._channels.items():
            value = sample.values.get(name)
            if value is not None and abs(value) < LARGEST_VALUE:
                readings[name] = value
            elif self._is_expected(name, sample):
                channel.absent += 1
                if channel.is_dead and (name in self._needed or channel.readings):
                    self.findings[name] = Finding(f"has had no value for {channel.absent} samples")
        if TEMPERATURE in readings and (why := self._probe.judge(readings[TEMPERATURE], dt)):
            self.findings[TEMPERATURE] = Finding(why)
        guesses = self._examine(readings, dt, last)
        if self.findings or self._faults:
            self._keep_faults(readings)
        elif self._catching_up:
            self._catching_up -= 1
        if not self.findings:
            return sample
        kept = {name: value for name, value in sample.values.items() if name not in self.findings}
        return replace(sample, values=self._without_faults(kept) | guesses)

    def mark(self, observation: Observation) -> None:
        """Tell the filter, the learners and the prediction how far the observation can be trusted."""
        observation.follows_fault = self._catching_up > 0
        if self._faults:
            observation.doubt = math.hypot(observation.doubt, self._doubt())
            observation.is_unread = math.isnan(observation.reading)
        channel = self._channels[self._measurement]
        step, is_sure = self._coarseness(channel)
        if step:
            observation.inputs.resolution = step
            observation.inputs.added_variance += channel.rounding_variance(step)
            if is_sure and channel.readings >= SURELY_COARSE and not self._has_told_coarse:
                self._has_told_coarse = True
                self._notices.append(_coarse_notice(self._measurement, step))
        if self._notices:
            observation.notices, self._notices = [*self._notices, *observation.notices], []

    def get_state(self) -> State:
        unit = {
            "channels": {name: as_tuple(channel) for name, channel in self._channels.items()},
            "has_told_coarse": self._has_told_coarse,
        }
        run = {"faults": self._faults, "catching_up": self._catching_up, "probe": self._probe.to_values()}
        return State(unit, run)

    def set_state(self, unit: Values, run: Values) -> None:
        self._channels = {name: Channel(*unit["channels"].get(name, ())) for name in self._channels}
        self._faults = dict(run["faults"])
        self._has_told_coarse, self._catching_up = unit["has_told_coarse"], run["catching_up"]
        self._probe.set_values(run["probe"])

    def _examine(
        self, readings: Mapping[str, float], dt: float, last: Observation | None
    ) -> dict[str, float]:
        """Add each reading to its channel, and any `findings`. Returns guesses for what is set aside."""
        raise NotImplementedError

    def _is_expected(self, name: str, sample: Sample) -> bool:
        """Whether this sample counts against a channel that it has no value for."""
        # An absent input holds its value, since it may be sent only on a change. A null says it is lost.
        return name in self._needed or name in sample.values

    def _without_faults(self, kept: dict[str, float]) -> dict[str, float]:
        return kept

    def _coarseness(self, channel: Channel) -> tuple[float, bool]:
        """The measurement's step, or 0 if it is small beside the model's errors; and whether that is sure."""
        raise NotImplementedError

    def _doubt(self) -> float:
        """The relative error that the faults add to a prediction."""
        return HELD_INPUT_DOUBT

    def _keep_faults(self, readings: Collection[str]) -> None:
        for name, finding in self.findings.items():
            if finding.why and name not in self._faults:
                message = f"{name} {finding.why}, so it is set aside; check the sensor and its link"
                self._notices.append(Notice("sensor_fault", message))
            if finding.why or name in self._faults:
                self._faults[name], self._catching_up = 0, CATCHING_UP
        for name in [name for name in self.faults if name in readings and name not in self.findings]:
            self._faults[name] += 1
            if self._faults[name] >= GOOD_READINGS:
                del self._faults[name]
                self._notices.append(Notice("sensor_recovered", f"{name} is in use again"))


def _coarse_notice(name: str, resolution: float) -> Notice:
    cure = "send more decimals, or use a finer sensor"
    if name == "voltage" and math.isclose(resolution, 1.0):
        cure = "send more decimals (on Tasmota, give the command `VoltRes 3`)"
    message = (
        f"{name} comes in steps of {resolution:.3g}, which is too coarse, so the interval is wide; {cure}"
    )
    return Notice("coarse_readings", message)
