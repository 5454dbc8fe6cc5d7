"""Words a misreading: its cause, and the setting that cures it."""

import math
from typing import NamedTuple

from pfstream.ingest.units import FINE_SECONDS, SampleUnits
from pfstream.model import Model

_NAMES = {
    "ns": "nanoseconds",
    "us": "microseconds",
    "ms": "milliseconds",
    "s": "seconds",
    "min": "minutes",
    "h": "hours",
    "d": "days",
    "cycle": "cycles",
}


class Misreading(NamedTuple):
    what: str
    """`t`, `current`, `voltage` or `sign`."""
    cause: str
    settings: list[str]
    """Each as `--set` takes it."""
    factor: float
    """What the numbers must be multiplied by."""

    @property
    def message(self) -> str:
        flags = " ".join(f"--set {each}" for each in self.settings)
        return f"{self.cause}; correct the sender" + (f", or use {flags}" if flags else "")


def sent_per_unit(model: Model) -> float:
    """How much a numeric `t`, as it is sent, grows in one of the model's units."""
    return 1 / model.settings.samples.time(1.0, model.time_unit)


def wrong_time(model: Model, unit: str, evidence: str, step: float) -> Misreading:
    """`t` is sent in `unit`, and grows by `step` from one sample to the next."""
    read_as = _NAMES[model.settings.samples.time_unit or model.time_unit]
    cause = f"t is in {_NAMES[unit]} but is read as {read_as}: {evidence}"
    settings = [f"samples.time_unit={unit}"]
    if not (seconds := model.settings.samples.seconds_in(model.time_unit)):
        seconds = step * FINE_SECONDS[unit]
        settings = [*settings[: unit != "s"], f"samples.cycle_s={seconds:.6g}"]
    return Misreading("t", cause, settings, sent_per_unit(model) * FINE_SECONDS[unit] / seconds)


def likely_unit(model: Model, step: float, is_battery: bool) -> str:
    """The unit of a `t` whose steps, as they are sent, are far too long."""
    seconds = model.settings.samples.seconds_in(model.time_unit) or 1.0
    longest = model.settings.prediction.horizon * seconds / 100
    if is_battery:
        # A million is a second in microseconds, but a few multiples of 900,000 are a slow logger's.
        is_slow = any(math.isclose(step, 9e5 * quarters, rel_tol=0.02) for quarters in (2, 4))
        longest = 3700.0 if is_slow else 950.0
    finer = [unit for unit, size in FINE_SECONDS.items() if size < 0.5 * seconds / sent_per_unit(model)]
    return next((unit for unit in finer if step * FINE_SECONDS[unit] < longest), "ns")


def wrong_current(units: SampleUnits, evidence: str) -> Misreading:
    if units.current_unit == "mA":
        return Misreading("current", f"current is too large even as mA: {evidence}", [], 1e-3)
    guess = "the factor is a guess: if it counts steps of 10 or 100 mA, give its adapter that scale instead"
    cause = f"current is in mA (milliamperes) but is read as A: {evidence} ({guess})"
    return Misreading("current", cause, ["samples.current_unit=mA"], 1e-3)


def wrong_voltage(units: SampleUnits, evidence: str) -> Misreading:
    if units.voltage_unit == "mV":
        return Misreading("voltage", f"voltage is too large even as mV: {evidence}", [], 1e-3)
    cause = f"voltage is in mV (millivolts) but is read as V: {evidence}"
    return Misreading("voltage", cause, ["samples.voltage_unit=mV"], 1e-3)


def wrong_sign(units: SampleUnits) -> Misreading:
    sent = "positive" if units.sign == "discharge-negative" else "negative"
    cause = f"the voltage rises with the current, so its sign is reversed: discharge is sent as {sent}"
    return Misreading("sign", cause, [f"samples.sign=discharge-{sent}"], -1.0)
