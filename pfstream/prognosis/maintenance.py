"""What to do about a prediction: when to replace the unit, and when to raise an alert."""

from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from pfstream.prognosis.distribution import TAIL, EventTime
from pfstream.settings import Settings

# A smaller share than this is below what a prediction's paths can resolve.
LEAST_SAVING = 1e-3


class Advice(NamedTuple):
    action: Literal["replace", "run_to_failure", "wait"]
    """`wait` means that the cost is still falling at the horizon, or that no wear shows yet."""
    replace_at: float | None = None
    risk: float | None = None
    """The probability of failing before `replace_at`."""
    cost_rate: float | None = None
    run_to_failure_cost_rate: float | None = None


class Maintenance(Settings):
    """Finds the time to replace with the least expected cost per unit time (Christer et al., 1997).

    Replacing a unit of age k after l more costs (c_p (1 − P) + c_f P) / (k + E[min(RUL, l)]), with
    P = P(RUL < l): what this life is expected to cost, over how long it is expected to have lasted.
    """

    replacement_cost: PositiveFloat
    """The cost of a planned replacement, in any currency."""
    failure_cost: PositiveFloat
    """The whole cost of a failure, including the new unit."""
    initial_age: NonNegativeFloat = 0.0
    """The age of the first unit at its first sample."""

    def advise(self, event_time: EventTime, t: float, age: float, lasted: float = 0.0) -> Advice:
        """At time `t`, for a unit of this `age` that has `lasted` so long since `event_time` began."""
        if lasted:
            if event_time.risk(lasted, 0.0):
                return Advice("replace", t, 1.0)  # it has outlasted all that was thought possible
            event_time = event_time.after(lasted)
        risks = event_time.cumulative
        costs = self.replacement_cost + (self.failure_cost - self.replacement_cost) * risks
        with np.errstate(divide="ignore"):
            rates = costs / (age + event_time.expected_use())
        best = int(rates.argmin())
        unplanned = float(rates[-1]) if event_time.beyond_horizon <= TAIL else None
        if rates[best] < (1 - LEAST_SAVING) * rates[-1]:
            when = t + float(event_time.times[best])
            return Advice("replace", when, float(risks[best]), float(rates[best]), unplanned)
        if unplanned is None and self.failure_cost > self.replacement_cost:
            return Advice("wait")
        return Advice("run_to_failure", cost_rate=unplanned, run_to_failure_cost_rate=unplanned)


class AlertState(NamedTuple):
    within: float | None
    probability: float | None
    """None while there is no prediction."""
    on: bool


class Alert(Settings):
    """Is raised by the probability of failure within a given time or distance, or before a plan is done.

    It is cleared at a lower probability than it is raised at, so a wavering prediction raises it once.
    """

    within: PositiveFloat | None = None
    """Watch the probability of failure within this much more time in use."""
    within_km: PositiveFloat | None = None
    """Watch the probability that a battery runs out within this many more km."""
    plan: bool = False
    """Watch the probability that a battery runs out before its plan is completed."""
    probability: float = Field(0.5, gt=0, lt=1)
    """The alert is raised when the watched probability reaches this."""
    clear_below: float | None = Field(None, gt=0)
    """The alert is cleared when the probability falls under this. If unset, it is half of `probability`."""

    @model_validator(mode="after")
    def _leave_a_gap(self) -> "Alert":
        if bool(self.within) + bool(self.within_km) + self.plan != 1:
            raise ValueError("an alert watches one thing; give within, or within_km, or plan = true")
        if self.clear_below and self.clear_below > self.probability:
            raise ValueError(f"clear_below is above probability ({self.probability:g}); lower it")
        return self

    def judge(self, risk: float | None, was_on: bool) -> AlertState:
        level = (self.clear_below or self.probability / 2) if was_on else self.probability
        return AlertState(self.within, risk, risk is not None and risk >= level)
