"""The `[simulation]` section of a model file. It lives outside `simulation`, which imports `model`."""

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from pfstream.indicators.motor import Motor
from pfstream.settings import Settings


class SimulatedInput(Settings):
    """Jumps to a new level between `low` and `high`, on average once in `hold`."""

    low: float
    high: float
    hold: PositiveFloat


class Ageing(Settings):
    """How a simulated battery is cycled, and how it ages. The defaults are round figures for an e-bike."""

    fade: float = Field(0.0004, ge=0, lt=1)
    """The share of its first capacity that the pack loses in each equivalent full cycle."""
    knee: NonNegativeFloat | None = None
    knee_width: PositiveFloat = 50.0
    """Past `knee` cycles, the loss in a cycle grows by `fade` in each of these."""
    resistance_growth: NonNegativeFloat = 0.001
    start_capacity: PositiveFloat = 1.0
    mismatch: float = Field(1.0, ge=0, le=3)
    """A factor on the model's uncertainties, from which the pack is drawn."""
    discharge_to: tuple[float, float] | None = None
    charge_to: tuple[float, float] | None = None
    charge_rate: PositiveFloat = 0.5
    taper_to: PositiveFloat = 0.05
    rest_s: tuple[NonNegativeFloat, NonNegativeFloat] = (600.0, 3600.0)
    unlogged_charges: float = Field(0.0, ge=0, le=1)
    unlogged_rests: float = Field(0.0, ge=0, le=1)

    @model_validator(mode="after")
    def _check_ranges(self) -> "Ageing":
        for name in ("discharge_to", "charge_to", "rest_s"):
            low, high = getattr(self, name) or (0.0, 0.0)
            if low > high:
                raise ValueError(f"{name} runs backwards; write [low, high]")
            if name != "rest_s" and high > 2:
                raise ValueError(f"{name} is not a range of SOC; write 80% as 0.8")
        if self.taper_to >= self.charge_rate:
            raise ValueError("taper_to is not under charge_rate, so a charge would end at once; lower it")
        return self


class SimulatedVehicle(Settings):
    """What a simulated battery drives. The defaults are round figures for an e-bike that nobody pedals."""

    mass_kg: PositiveFloat = 100.0
    efficiency: float = Field(0.75, gt=0, le=1)
    rolling: NonNegativeFloat = 0.008
    drag_area_m2: PositiveFloat = 0.6
    slope: float = Field(0.0, ge=-1, le=1)
    slope_sd: float = Field(0.015, ge=0, le=1)
    hill_km: PositiveFloat = 0.5
    """The distance over which the slope changes."""


class SimulationSettings(Settings):
    step: PositiveFloat = 1.0
    inputs: dict[str, SimulatedInput] = Field(default_factory=dict)
    motor: Motor | None = None
    """Simulate this motor's current, in place of the kind's own equations."""
    ageing: Ageing | None = None
    vehicle: SimulatedVehicle | None = None
