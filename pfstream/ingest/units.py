"""The model's `[samples]` table: the units and the sign in which an asset sends its numbers."""

from dataclasses import replace
from typing import Literal

from pydantic import PositiveFloat

from pfstream.ingest.options import LogOptions, Sign
from pfstream.sample import SECONDS_PER_UNIT
from pfstream.settings import Settings

FINE_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_TICKS = {"ms": 1e3, "us": 1e6, "ns": 1e9}  # Dividing by these keeps round times round.


class SampleUnits(Settings):
    """What is left out is as the model has it: its time unit, amperes, volts, and discharge positive."""

    time_unit: Literal["ns", "us", "ms", "s", "min", "h", "d"] | None = None
    """The unit of `t`. If unset, it is the model's `time_unit`."""
    cycle_s: PositiveFloat | None = None
    """The seconds from one cycle to the next. Set it when the model counts cycles but `t` is a time."""
    current_unit: Literal["A", "mA"] | None = None
    """The unit of the current. If unset, it is amperes."""
    voltage_unit: Literal["V", "mV"] | None = None
    """The unit of the voltage. If unset, it is volts."""
    sign: Sign | None = None
    """The sign of the current. If unset, discharge is positive."""

    def seconds_in(self, model_unit: str) -> float | None:
        """The length of the model's unit of time, if it has one."""
        return SECONDS_PER_UNIT.get(model_unit, self.cycle_s)

    def time(self, t: float, model_unit: str) -> float:
        """A numeric `t` as it was sent, in the model's unit."""
        if not (self.time_unit or self.cycle_s):
            return t
        unit = self.time_unit or "s"
        seconds = t / _TICKS[unit] if unit in _TICKS else t * SECONDS_PER_UNIT[unit]
        return seconds / (self.seconds_in(model_unit) or 1.0)

    def reading(self, name: str, value: float) -> float:
        if name == "current" and self.sign == "discharge-negative":
            value = 0.0 - value
        is_milli = (name, self.current_unit) == ("current", "mA") or (name, self.voltage_unit) == (
            "voltage",
            "mV",
        )
        return value / 1000 if is_milli else value

    def for_log(self, options: LogOptions) -> LogOptions:
        """The same for a log's columns, whatever their titles say. The log's own flags come first."""
        time_unit = self.time_unit or ("s" if self.cycle_s else None)
        units = {"time": time_unit, "current": self.current_unit, "voltage": self.voltage_unit}
        given = {role: str(unit) for role, unit in units.items() if unit}
        return replace(
            options, column_units=given | dict(options.column_units), sign=options.sign or self.sign
        )
