"""Alerts on the probability of failure within a given time.

An alert is cleared at a lower probability than it is raised at, so a wavering prediction raises it once.
"""

from typing import NamedTuple

from pydantic import Field, PositiveFloat, model_validator

from pfstream.settings import Settings


class AlertState(NamedTuple):
    within: float
    probability: float | None
    """None while there is no prediction."""
    on: bool


class Alert(Settings):
    within: PositiveFloat
    probability: float = Field(0.5, gt=0, lt=1)
    clear_below: float | None = Field(None, gt=0)

    @model_validator(mode="after")
    def _leave_a_gap(self) -> "Alert":
        if self.clear_below and self.clear_below > self.probability:
            raise ValueError(f"clear_below is above probability ({self.probability:g}); lower it")
        return self

    def judge(self, risk: float | None, was_on: bool) -> AlertState:
        level = (self.clear_below or self.probability / 2) if was_on else self.probability
        return AlertState(self.within, risk, risk is not None and risk >= level)
