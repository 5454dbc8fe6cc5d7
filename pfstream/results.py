"""What comes out of a tracker, and the messages that carry it."""

import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from pfstream.dynamics import Inputs
from pfstream.filters.belief import Belief
from pfstream.model import Model
from pfstream.prognosis.distribution import TAIL, Summary
from pfstream.prognosis.predictor import Prediction
from pfstream.weighted import Array, mean_and_sd, quantiles

SCHEMA = 1
_CENTRAL = np.array([TAIL, 1 - TAIL])

Message = dict[str, Any]
Status = Literal["starting", "tracking", "idle", "charging", "failed", "stale"]

encode = json.JSONEncoder(allow_nan=False, separators=(",", ":")).encode


class Estimate(NamedTuple):
    """One quantity as the filter sees it. `low` and `high` bound the central 95%."""

    mean: float
    sd: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Array, weights: Array) -> "Estimate":
        return cls(*mean_and_sd(values, weights), *quantiles(values, weights, _CENTRAL).tolist())


@dataclass(frozen=True)
class Event:
    asset: str
    t: float | None
    name: str
    message: str

    def to_message(self) -> Message:
        return _envelope("event", self.asset, self.t) | {"name": self.name, "message": self.message}


@dataclass(frozen=True)
class Step:
    """The result of one sample. Summaries are worked out when they are first asked for."""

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

    @cached_property
    def estimate(self) -> dict[str, Estimate]:
        if self.belief is None:
            return {}
        rows = self.model.dynamics.estimates(self.belief.particles, self.inputs).items()
        return {name: Estimate.of(row, self.belief.weights) for name, row in rows}

    @cached_property
    def remaining(self) -> Summary | None:
        """The time left by the standing prediction, given that the asset has lasted until `t`."""
        if self.status == "failed":
            return Summary(0.0, 0.0, 0.0, 0.0)
        return self.prediction.event_time.remaining(self.lasted) if self.prediction else None

    def state_message(self) -> Message:
        return _envelope("state", self.asset, self.t) | {
            "samples": self.samples,
            "status": self.status,
            "estimate": {name: estimate._asdict() for name, estimate in self.estimate.items()},
            "match": self.match,
            "remaining": self.remaining and self.remaining._asdict(),
        }

    def prediction_message(self) -> Message:
        if (prediction := self.prediction) is None:
            raise ValueError("there is no prediction yet")
        pmf = prediction.event_time.pmf(prediction.t)
        return _envelope("prediction", self.asset, prediction.t) | {
            "number": prediction.number,
            "reason": prediction.reason,
            "event": self.model.dynamics.event,
            "time_unit": self.model.time_unit,
            "forecaster": prediction.forecaster,
            "time": prediction.time._asdict(),
            "pmf": {"start": pmf.start, "step": pmf.step, "mass": pmf.mass.round(12).tolist()},
            "beyond_horizon": round(prediction.beyond_horizon, 12),
        }

    def messages(self) -> list[Message]:
        """Everything that this sample publishes, in order."""
        prediction = [self.prediction_message()] if self.predicted else []
        return [*(event.to_message() for event in self.events), *prediction, self.state_message()]


def _envelope(kind: str, asset: str, t: float | None) -> Message:
    return {"schema": SCHEMA, "type": kind, "asset": asset, "t": t}
