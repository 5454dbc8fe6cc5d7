"""The published messages as types, from which their JSON Schemas are made.

Messages are built as plain dictionaries, for speed; the tests hold them to these.
"""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field

from pfstream.tracker.results import Status

Probability = Annotated[float, Field(ge=0, le=1 + 1e-9)]


class Estimate(BaseModel):
    """`low` and `high` bound the central 95%."""

    mean: float
    sd: float
    low: float
    high: float


class Times(BaseModel):
    """`low` and `high` bound the central 95%. A figure beyond the horizon is null."""

    mean: float | None
    median: float | None
    low: float | None
    high: float | None


class Alert(BaseModel):
    within: float | None
    probability: Probability | None
    on: bool


class Pmf(BaseModel):
    """`mass[k]` is the probability of the event in [start + k step, start + (k + 1) step)."""

    start: float
    step: float
    mass: list[Probability]


class Range(Times):
    """The distance from where the prediction was made to the end of discharge."""

    pmf: Pmf
    beyond_horizon: Probability


class Maintenance(BaseModel):
    action: Literal["replace", "run_to_failure", "wait"]
    replace_at: float | None
    risk: Probability | None
    cost_rate: float | None
    run_to_failure_cost_rate: float | None


class Envelope(BaseModel):
    version: Literal[1] = Field(alias="schema")
    asset: str


class Driver(BaseModel):
    name: str
    part: float


class Misreading(BaseModel):
    what: Literal["t", "current", "voltage", "sign"]
    message: str
    settings: list[str]


class State(Envelope):
    """An asset's estimate after a sample. Later releases may add fields."""

    type: Literal["state"]
    t: float
    samples: int
    status: Status
    estimate: dict[str, Estimate]
    match: Probability | None
    remaining: Times | None
    alerts: dict[str, Alert]
    sensor_faults: list[str] = []
    maintenance: Maintenance | None = None
    energy_wh: Times | None = None
    range_km: Times | None = None
    wh_per_km: float | None = None
    to_full: Times | None = None
    life_cycles: Times | None = None
    cycles: float | None = None
    trend: bool | None = None
    indicator: float | None = None
    features: dict[str, float] | None = None
    drivers: list[Driver] | None = None
    misread: list[Misreading] | None = None


class Prediction(Envelope):
    """The distribution of the time of the event. Later releases may add fields."""

    type: Literal["prediction"]
    t: float
    number: int
    reason: str
    mismatch: str | None = None
    event: str
    time_unit: str
    forecaster: str
    time: Times
    pmf: Pmf
    beyond_horizon: Probability
    maintenance: Maintenance | None
    range_km: Range | None = None


class Plan(Envelope):
    """The chance of completing a plan, and what is left of it. Later releases may add fields."""

    type: Literal["plan"]
    t: float | None
    status: Literal["following", "arrived", "cleared"]
    probability: Probability | None
    soc: Times | None
    distance_km: float
    duration_s: float
    id: str | None = None
    safe_speed_kmh: float | None = None
    units: Literal["km", "miles"] | None = None


class Event(Envelope):
    """Something that happened to an asset. Later releases may add fields and names."""

    type: Literal["event"]
    t: float | None
    name: str
    message: str
    alert: str | None = None
    id: str | None = None
    charge_ah: float | None = None
    energy_wh: float | None = None
    duration_s: float | None = None


MESSAGES: dict[str, type[BaseModel]] = {
    "state": State,
    "prediction": Prediction,
    "plan": Plan,
    "event": Event,
}


def json_schema(name: str) -> dict[str, Any]:
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **MESSAGES[name].model_json_schema()}
