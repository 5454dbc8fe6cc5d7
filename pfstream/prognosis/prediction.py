"""A prediction as it was made, and what it says once the asset has lasted for a while."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from pfstream.prognosis.distribution import TAIL, EventTime, Summary
from pfstream.prognosis.fan import Fan
from pfstream.prognosis.revision import Sensitivity
from pfstream.state import Values
from pfstream.weighted import Array, Normal

# A distribution keeps at least this share of its width, since the level may drift a little unnoticed.
NARROWEST = 0.6


@dataclass(frozen=True)
class Prediction:
    t: float
    number: int
    reason: str
    forecaster: str
    event_time: EventTime
    fan: Fan
    patience: float = 1.0
    """A factor on its least age, so that assets which start together do not go on predicting together."""
    loads: dict[str, Array] = field(default_factory=dict)
    """The forecast of each load, as rows of: time ahead, low, median, high."""
    totals: dict[str, EventTime] = field(default_factory=dict)
    """The distribution of each of the kind's totals, from the prediction until the event."""
    is_bound: bool = False
    """No wear shows, so the distribution comes from the age alone, and only its lower bound is reported."""
    sensitivity: Sensitivity | None = None
    """With this, each later belief revises its answer."""
    assumed: Mapping[str, Normal] = field(default_factory=dict)
    """What was believed, when it was made, of the load and of the unit's slow parameters."""
    mismatch: str | None = None
    """What had stopped matching, if that was the reason for it."""
    timing_sd: float = 0.0
    """The part of its spread that is a share of the time left, and so shrinks as that does."""
    _narrowed: dict[float, EventTime] = field(default_factory=dict, init=False, repr=False, compare=False)

    def at(self, lasted: float) -> EventTime:
        """The distribution, less the timing error of the time that has passed as predicted."""
        median, sd = self.spread
        if not (self.timing_sd and sd):
            return self.event_time
        spent = self.timing_sd**2 * (median**2 - max(median - lasted, 0.0) ** 2)
        share = round(math.sqrt(max(1 - spent / sd**2, NARROWEST**2)), 2)
        if share == 1:
            return self.event_time
        if share not in self._narrowed:
            self._narrowed.clear()
            times = median + share * (self.event_time.times - median)
            self._narrowed[share] = EventTime(times, self.event_time.cumulative)
        return self._narrowed[share]

    @cached_property
    def spread(self) -> Normal:
        """The median, and the sd that the interval implies; 0 if that passes the horizon."""
        _, median, low, high = self.event_time.remaining(0.0)
        return Normal(median, (high - low) / 3.92) if median and low and high else Normal(0.0, 0.0)

    @cached_property
    def levels(self) -> tuple[float, float]:
        """A falling quantity's level at the start, and about where it fails: the lowest that paths reach."""
        median = self.event_time.remaining(0.0).median or math.inf
        return self.fan.quantile(0.5, 0.0), self.fan.quantile(TAIL, median)

    def total(self, name: str, stretch: float) -> EventTime | None:
        """One of `totals`, lengthened by what has been charged since."""
        return self.totals[name].stretched(stretch) if name in self.totals else None

    def remaining(self, lasted: float) -> Summary:
        left = self.at(lasted).remaining(lasted)
        return Summary(None, None, left.low, None) if self.is_bound else left

    @property
    def time(self) -> Summary:
        """When the event will happen, on the asset's clock."""
        return self.remaining(0.0).shifted(self.t)

    @property
    def cause(self) -> str:
        """The reason, with what had stopped matching."""
        return f"{self.reason} ({self.mismatch})" if self.mismatch else self.reason

    @property
    def beyond_horizon(self) -> float:
        return self.event_time.beyond_horizon

    def to_values(self) -> Values:
        return {
            "t": self.t,
            "number": self.number,
            "reason": self.reason,
            "forecaster": self.forecaster,
            "event_time": [self.event_time.times, self.event_time.cumulative],
            "fan": [self.fan.times, self.fan.rows],
            "patience": self.patience,
            "loads": self.loads,
            "totals": {name: [total.times, total.cumulative] for name, total in self.totals.items()},
            "is_bound": self.is_bound,
            "sensitivity": self.sensitivity and self.sensitivity.to_values(),
            "assumed": self.assumed,
            "mismatch": self.mismatch,
            "timing_sd": self.timing_sd,
        }

    @classmethod
    def from_values(cls, values: Values) -> "Prediction":
        about = values["t"], values["number"], values["reason"], values["forecaster"]
        event_time, fan = EventTime(*values["event_time"]), Fan(*values["fan"])
        totals = {name: EventTime(*total) for name, total in values["totals"].items()}
        return cls(
            *about,
            event_time,
            fan,
            values["patience"],
            values["loads"],
            totals,
            values.get("is_bound", False),
            Sensitivity.from_values(values["sensitivity"]) if values.get("sensitivity") else None,
            {name: Normal(*each) for name, each in values.get("assumed", {}).items()},
            values["mismatch"],
            values.get("timing_sd", 0.0),
        )
