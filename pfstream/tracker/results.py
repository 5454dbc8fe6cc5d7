"""What comes out of a tracker, and the messages that carry it."""

import json
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from pydantic_core import PydanticSerializationError, to_json

from pfstream.dynamics import Inputs
from pfstream.filters.belief import Belief
from pfstream.learning.base import PackReport
from pfstream.model import Model
from pfstream.planning.planner import PlanAnswer
from pfstream.prognosis.distribution import TAIL, EventTime, Summary
from pfstream.prognosis.maintenance import Advice, Alert, AlertState
from pfstream.prognosis.prediction import Prediction
from pfstream.tracker.cures import Misreading
from pfstream.weighted import sorted_summaries, summaries
from pfstream.words import duration

SCHEMA = 1

T = TypeVar("T")
Message = dict[str, Any]
Status = Literal["starting", "tracking", "idle", "charging", "failed", "stale", "misconfigured"]


def encode(message: object) -> str:
    """As JSON on one line of ASCII. Raises `ValueError` if a number is not finite."""
    # Pydantic writes numbers six times as fast as `json` does, but it neither escapes text nor refuses NaN.
    try:
        text = to_json(message).decode()
    except PydanticSerializationError:
        text = None
    if text and text.isascii() and "NaN" not in text and "Infinity" not in text:
        return text
    return json.dumps(message, allow_nan=False, separators=(",", ":"))


class _once(Generic[T]):
    """`functools.cached_property`, without the lock that makes it slow before Python 3.12."""

    def __init__(self, find: Callable[[Any], T]) -> None:
        self._find, self.__doc__ = find, find.__doc__

    def __get__(self, owner: Any, kind: type | None = None) -> T:
        if owner is None:
            return self  # type: ignore[return-value]
        value = self._find(owner)
        setattr(owner, self._find.__name__, value)
        return value


class Estimate(NamedTuple):
    """One quantity as the filter sees it. `low` and `high` bound the central 95%."""

    mean: float
    sd: float
    low: float
    high: float


@dataclass(frozen=True)
class Event:
    asset: str
    t: float | None
    name: str
    message: str
    alert: str | None = None
    figures: Mapping[str, float] = field(default_factory=dict)

    def to_message(self) -> Message:
        message = _envelope("event", self.asset, self.t) | {"name": self.name, "message": self.message}
        message |= self.figures
        return message if self.alert is None else message | {"alert": self.alert}


# It is not frozen only because that would make it five times as slow to build.
@dataclass(repr=False)
class Step:
    """The result of one sample. Summaries are worked out when they are first asked for, so never change it.

    A spread has a `mean`, a `median`, and the `low` and `high` that bound the central 95%. Each of those is
    None if it lies beyond the prediction's horizon.

    Attributes
    ----------
    t, samples, status, match
        As in the state message. `messages()` gives all that the daemon would publish.
    estimate : dict
        The `mean`, `sd`, `low` and `high` of each estimated quantity, such as "soc".
    remaining : spread or None
        The time left, once there is a prediction. `risk(within)` is the probability of an end that soon.
    predicted : bool
        Whether this sample made a new long-term prediction.
    events, alerts, sensor_faults, maintenance
        What happened at this sample, what is raised, the readings set aside, and when to replace the unit.
    energy_wh, range_km, to_full, life_cycles : spread or None
        A battery's, as are `cycles`, `wh_per_km` and `plan`.

    Examples
    --------
    >>> step = pfstream.Tracker(pfstream.load_model("linear")).step({"t": 0, "value": 0.0})
    >>> step.estimate["value"].low < 0.0 < step.estimate["value"].high
    True
    """

    model: Model
    asset: str
    t: float
    samples: int
    status: Status
    belief: Belief | None
    inputs: Inputs
    match: float | None
    prediction: Prediction | None
    """The standing prediction; `predicted` says whether this sample made it."""
    lasted: float
    """The time in use since the standing prediction."""
    predicted: bool
    events: tuple[Event, ...]
    age: float = 0.0
    """The time in use since this life began."""
    alerts: Mapping[str, AlertState] = field(default_factory=dict)
    reading: float = math.nan
    features: Mapping[str, float] = field(default_factory=dict)
    """What is behind the reading, if the model makes its own indicator."""
    is_deferred: bool = False
    """The sample waits in an average for the next filter step, so the estimate is still the last one's."""
    gained: Mapping[str, float] = field(default_factory=dict)
    """What each of the kind's totals has gained since the standing prediction."""
    pack: PackReport | None = None
    wh_per_km: float | None = None
    """The consumption that is expected for the rest of a vehicle's ride."""
    plan: PlanAnswer | None = None
    """The latest answer about a plan; `planned` says whether this sample made it."""
    planned: bool = False
    moved_km: float = 0.0
    """The distance that a vehicle has covered since the step before."""
    drivers: Mapping[str, float] = field(default_factory=dict)
    """The features that have moved the indicator most, each with its part of it; the largest first."""
    misread: Sequence[Misreading] = ()
    """Why the status is `misconfigured`."""
    sensor_faults: tuple[str, ...] = ()
    """The names of the readings that are set aside."""
    revised: EventTime | None = None
    """The time left from now, if the belief has revised the standing prediction's answer."""
    stretch: float = 1.0
    """The factor by which charging has lengthened the standing prediction's time and totals."""
    used: float = 0.0
    """The time in use that this step adds. A battery's pause is added only when work follows it."""

    def __repr__(self) -> str:
        parts = [f"<Step of {self.asset} at t = {self.t:.12g}: {self.status}"]
        if watched := self.estimate.get(name := self.model.dynamics.watched):
            parts.append(f"{name} {watched.mean:.4g}")
        if left := self.remaining:
            low, median, high = (
                "beyond the horizon" if x is None else duration(x, self.model.time_unit)
                for x in (left.low, left.median, left.high)
            )
            parts.append(f"remaining {median} ({low} to {high})")
        return ", ".join(parts) + ">"

    @_once
    def estimate(self) -> dict[str, Estimate]:
        if self.belief is None:
            return {}
        source, summarise = (
            (self.pack.gauge, sorted_summaries) if self.pack else (self.model.dynamics, summaries)
        )
        rows = source.estimates(self.belief.particles, self.inputs)
        found = summarise(np.array(list(rows.values())), self.belief.weights, TAIL)
        return dict(zip(rows, map(Estimate._make, found), strict=True))

    @_once
    def remaining(self) -> Summary | None:
        """The time left by the standing prediction, given that the asset has lasted until `t`.

        The readings of a unit that wears, or a battery's charging, may have revised it since.
        """
        if self.status == "failed":
            return Summary(0.0, 0.0, 0.0, 0.0)
        if self.revised:
            return self.revised.remaining(0.0)
        return self.prediction.remaining(self.lasted) if self.prediction else None

    @property
    def outlook(self) -> tuple[float, EventTime | None]:
        """The time in use since the latest distribution was predicted or revised, and that distribution."""
        if self.revised or not self.prediction:
            return 0.0, self.revised
        return self.lasted, self.prediction.at(self.lasted)

    @property
    def trend(self) -> bool | None:
        """Whether a rig's feature shows wear. Until it does, `remaining` is only a lower bound."""
        return self.model.dynamics.has_trend(self.inputs)

    @property
    def energy_wh(self) -> Summary | None:
        """The energy that a battery has left until the end of discharge."""
        return self._left_of("energy_wh")

    @property
    def range_km(self) -> Summary | None:
        """The distance that a vehicle has left until the end of discharge."""
        return None if self.wh_per_km is None else self._left_of("distance_km")

    @property
    def to_full(self) -> Summary | None:
        """The time until the charge ends, while a battery is charging."""
        return self.pack and self.pack.to_full

    @property
    def cycles(self) -> float | None:
        """A battery's equivalent full cycles since tracking began."""
        return self.pack and self.pack.cycles

    @property
    def life_cycles(self) -> Summary | None:
        """The cycles left until a battery's health reaches its end of life. None until a trend shows."""
        return self.pack and self.pack.life_cycles

    def _left_of(self, name: str) -> Summary | None:
        if self.status == "failed" and name in self.model.dynamics.totals:
            return Summary(0.0, 0.0, 0.0, 0.0)
        total = self._total(name)
        return total.remaining(self.gained.get(name, 0.0)) if total else None

    def _total(self, name: str) -> EventTime | None:
        return self.prediction.total(name, self.stretch) if self.prediction else None

    def risk(self, within: float) -> float | None:
        """The probability of failure in the next `within` of use, as far as the horizon; None if unknown."""
        if self.status == "failed":
            return 1.0
        lasted, event_time = self.outlook
        return event_time.risk(lasted, within) if event_time else None

    @_once
    def maintenance(self) -> Advice | None:
        """When to replace the unit, by the distribution behind `remaining`. None without the costs."""
        lasted, event_time = self.outlook
        if self.model.settings.maintenance is None or event_time is None:
            return None
        if self.status == "failed":
            return Advice("replace", self.t, 1.0)
        return self._advise(event_time, self.t, self.age, lasted)

    def _advise(self, event_time: EventTime, t: float, age: float, lasted: float = 0.0) -> Advice | None:
        """A prediction that is only a lower bound is no ground for a replacement."""
        if not ((costs := self.model.settings.maintenance) and self.prediction):
            return None
        return Advice("wait") if self.prediction.is_bound else costs.advise(event_time, t, age, lasted)

    def judge_alerts(self, raised: Collection[str]) -> dict[str, AlertState]:
        """The state of each of the model's alerts, given those that were `raised` before this step."""
        alerts = self.model.settings.alerts
        return {name: alert.judge(self._watched_by(alert), name in raised) for name, alert in alerts.items()}

    def _watched_by(self, alert: Alert) -> float | None:
        if alert.within:
            return self.risk(alert.within)
        if alert.within_km:
            if self.status == "failed" and self.range_km:
                return 1.0
            total = self._total("distance_km")
            return total.risk(self.gained.get("distance_km", 0.0), alert.within_km) if total else None
        return None if not self.plan or self.plan.probability is None else 1.0 - self.plan.probability

    def with_alerts(self, raised: Collection[str]) -> "Step":
        """With the alerts judged, and an event for each that has changed."""
        if not self.model.settings.alerts:
            return self
        alerts = self.judge_alerts(raised)
        changes = [
            self._announce(name, alert) for name, alert in alerts.items() if alert.on != (name in raised)
        ]
        return replace(self, alerts=alerts, events=(*self.events, *changes))

    def _announce(self, name: str, alert: AlertState) -> Event:
        watch, unit = self.model.settings.alerts[name], self.model.time_unit
        why = "there is no plan" if watch.plan else "a new life has begun"
        if self.misread:
            why = "the samples are misread, so the risk is unknown"
        elif alert.probability is not None:
            span = "before the plan is done" if watch.plan else f"within {watch.within_km or 0:g} km"
            if watch.within:
                span = f"within {duration(watch.within, unit)}"
            event = self.model.dynamics.event.replace("_", " ")
            why = f"the probability of {event} {span} is {alert.probability:.1%}"
        change = "alert_raised" if alert.on else "alert_cleared"
        return Event(self.asset, self.t, change, f"{name}: {why}", name)

    def state_message(self) -> Message:
        message = _envelope("state", self.asset, self.t) | {
            "samples": self.samples,
            "status": self.status,
            "estimate": {
                name: {"mean": mean, "sd": sd, "low": low, "high": high}
                for name, (mean, sd, low, high) in self.estimate.items()
            },
            "match": self.match,
            "remaining": _spread(self.remaining),
            "alerts": {name: alert._asdict() for name, alert in self.alerts.items()},
            "sensor_faults": list(self.sensor_faults),
        }
        if self.model.settings.maintenance:
            message["maintenance"] = self.maintenance and self.maintenance._asdict()
        if self.misread:
            message["misread"] = [
                {"what": each.what, "message": each.message, "settings": each.settings}
                for each in self.misread
            ]
        if self.pack or (self.misread and "energy_wh" in self.model.dynamics.totals):
            message |= {
                "energy_wh": _spread(self.energy_wh),
                "range_km": _spread(self.range_km),
                "to_full": _spread(self.to_full),
                "life_cycles": _spread(self.life_cycles),
                "cycles": self.cycles,
                "wh_per_km": self.wh_per_km,
            }
        if (trend := self.trend) is not None:
            message["trend"] = trend
        if self.model.settings.indicator:
            message["indicator"] = self.reading if math.isfinite(self.reading) else None
            message["features"] = dict(self.features)
            message["drivers"] = [{"name": name, "part": part} for name, part in self.drivers.items()]
        return message

    def prediction_message(self) -> Message:
        if (prediction := self.prediction) is None:
            raise ValueError("there is no prediction yet")
        advice = self._advise(prediction.event_time, prediction.t, max(self.age - self.lasted, 0.0))
        message = _envelope("prediction", self.asset, prediction.t) | {
            "number": prediction.number,
            "reason": prediction.reason,
            "mismatch": prediction.mismatch,
            "event": self.model.dynamics.event,
            "time_unit": self.model.time_unit,
            "forecaster": prediction.forecaster,
            "time": prediction.time._asdict(),
            **_pmf_fields(prediction.event_time, prediction.t),
            "maintenance": advice and advice._asdict(),
        }
        if self.pack:
            km = prediction.totals.get("distance_km")
            message["range_km"] = km and km.remaining(0.0)._asdict() | _pmf_fields(km, 0.0)
        return message

    def messages(self) -> list[Message]:
        """Everything that this sample publishes, in order."""
        if self.is_deferred:
            return []
        prediction = [self.prediction_message()] if self.predicted else []
        plan = [plan_message(self.asset, self.t, self.plan)] if self.planned and self.plan else []
        return [*(event.to_message() for event in self.events), *prediction, *plan, self.state_message()]


def plan_message(asset: str, t: float | None, answer: PlanAnswer) -> Message:
    return _envelope("plan", asset, t) | answer._asdict() | {"soc": _spread(answer.soc)}


def _spread(summary: Summary | None) -> Message | None:
    if summary is None:
        return None
    mean, median, low, high = summary
    return {"mean": mean, "median": median, "low": low, "high": high}


def _pmf_fields(distribution: EventTime, now: float) -> Message:
    pmf = distribution.pmf(now)
    return {
        "pmf": {"start": pmf.start, "step": pmf.step, "mass": pmf.mass.round(12).tolist()},
        "beyond_horizon": round(distribution.beyond_horizon, 12),
    }


def _envelope(kind: str, asset: str, t: float | None) -> Message:
    return {"schema": SCHEMA, "type": kind, "asset": asset, "t": t}
