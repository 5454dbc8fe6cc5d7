"""A plan is a list of legs: each a distance for a vehicle, or a time under a load for anything else."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

from pydantic import ConfigDict, Field, model_validator

from pfstream.errors import InputError
from pfstream.forecast.loads import LoadForecast
from pfstream.settings import Settings, validate

# Each leg is a step of a simulation that is repeated along the way, so this bounds its cost.
MOST_LEGS = 200

_EITHER = "give distance_km, with climb_m and speed_kmh if you like; or duration_s, with power_w or current"


class Leg(Settings):
    model_config = ConfigDict(strict=True)  # or true would be read as 1

    distance_km: float | None = Field(None, gt=0, le=20_000)
    climb_m: float | None = None
    """The height gained. A descent is negative."""
    speed_kmh: float | None = Field(None, ge=1, le=350)
    duration_s: float | None = Field(None, gt=0, le=1e8)
    power_w: float | None = Field(None, ge=-1e7, le=1e7)
    current: float | None = Field(None, ge=-1e5, le=1e5)

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = {name for name, value in self if value is not None}
        is_timed = given in ({"duration_s", "power_w"}, {"duration_s", "current"})
        if not is_timed and not {"distance_km"} <= given <= {"distance_km", "climb_m", "speed_kmh"}:
            raise ValueError(f"{' with '.join(sorted(given)) or 'nothing'} is not a leg; {_EITHER}")
        if self.distance_km and abs(self.climb_m or 0.0) > 500 * self.distance_km:
            raise ValueError("climb_m is steeper than 1 in 2; give it in metres, and distance_km in km")
        return self

    @property
    def length(self) -> float:
        """In km or in seconds."""
        return self.distance_km or self.duration_s or 0.0

    def part(self, share: float) -> "Leg":
        sizes = {"distance_km": self.distance_km, "climb_m": self.climb_m, "duration_s": self.duration_s}
        return self.model_copy(update={name: size * share for name, size in sizes.items() if size})


def plan_for(fields: Mapping[str, Any], kind: str, forecast: LoadForecast) -> list[Leg]:
    """`read_plan`, for an asset that may be unable to follow it. Raises `InputError`."""
    if forecast.rider is None:
        cure = "use a model of that kind, such as ebike"
        raise InputError(f"plan: only the kind battery has plans, and this asset is a {kind}; {cure}")
    legs = read_plan(fields)
    if any(leg.distance_km for leg in legs) and forecast.samples and not forecast.rider.has_speed:
        cure = "send one of them, or plan with duration_s and power_w"
        raise InputError(f"plan: this asset sends neither speed_kmh nor distance_km; {cure}")
    return legs


def read_plan(fields: Mapping[str, Any]) -> list[Leg]:
    """The legs of a plan command's fields. No fields give no legs. Raises `InputError`."""
    if "legs" not in fields:
        return [validate(Leg, fields, "plan")] if fields else []
    legs, shared = fields["legs"], {name: value for name, value in fields.items() if name != "legs"}
    if not isinstance(legs, Sequence) or not legs or not all(isinstance(leg, Mapping) for leg in legs):
        raise InputError('plan: legs is not a list of legs; write "legs": [{"distance_km": 5}]')
    if len(legs) > MOST_LEGS:
        raise InputError(f"plan: it has {len(legs)} legs; join some, to leave at most {MOST_LEGS}")
    if stray := sorted(set(shared) - {"speed_kmh"}):
        raise InputError(f"plan: {stray[0]} is beside legs, where only speed_kmh may be; put it in a leg")
    return [
        validate(Leg, {**shared, **leg} if "distance_km" in leg else leg, f"plan: leg {number}")
        for number, leg in enumerate(legs, start=1)
    ]
