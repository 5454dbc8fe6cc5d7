"""The `[simulation]` section of a model file. It lives outside `simulation`, which imports `model`."""

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from pfstream.indicators.motor import Motor
from pfstream.settings import Settings


class SimulatedInput(Settings):
    """Jumps to a new level between `low` and `high`, on average once in `hold`."""

    low: float
    """The lowest level."""
    high: float
    """The highest level."""
    hold: PositiveFloat
    """The mean time for which a level is held."""


class Ageing(Settings):
    """How a simulated battery is cycled, and how it ages. The defaults are round figures for an e-bike."""

    fade: float = Field(0.0004, ge=0, lt=1)
    """The share of its first capacity that the pack loses in each equivalent full cycle."""
    knee: NonNegativeFloat | None = None
    """The number of cycles after which the fade speeds up. If unset, it never does."""
    knee_width: PositiveFloat = 50.0
    """Past the knee, the loss per cycle grows by `fade` in every this many cycles."""
    resistance_growth: NonNegativeFloat = 0.001
    """The share of its first resistance that the pack gains in each cycle."""
    start_capacity: PositiveFloat = 1.0
    """The pack's first capacity, as a share of the model's."""
    mismatch: float = Field(1.0, ge=0, le=3)
    """How far the pack differs from its model. Its capacity, resistances, cut-off and open-circuit curve are
    drawn once, with the model's standard deviations times this factor."""
    discharge_to: tuple[float, float] | None = None
    """`[low, high]`. Each discharge stops at a state of charge drawn from this range, or at the cut-off if
    that comes first. If unset, each runs to the cut-off."""
    charge_to: tuple[float, float] | None = None
    """The same for a charge. A draw over 1 is a full charge, so `[0.6, 1.4]` makes half of them full. If
    unset, all are full."""
    charge_rate: PositiveFloat = 0.5
    """The charger's constant current, in C (multiples of the capacity per hour)."""
    taper_to: PositiveFloat = 0.05
    """The current at which the constant-voltage stage ends, in C."""
    rest_s: tuple[NonNegativeFloat, NonNegativeFloat] = (600.0, 3600.0)
    """The shortest and the longest rest, in seconds."""
    unlogged_charges: float = Field(0.0, ge=0, le=1)
    """The share of charges that leave a gap in the log."""
    unlogged_rests: float = Field(0.0, ge=0, le=1)
    """The share of rests that leave a gap in the log. Such a rest keeps its last sample."""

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
    """The mass with the rider."""
    efficiency: float = Field(0.75, gt=0, le=1)
    """The share of the pack's power that reaches the road."""
    rolling: NonNegativeFloat = 0.008
    """The coefficient of rolling resistance."""
    drag_area_m2: PositiveFloat = 0.6
    """The drag coefficient times the frontal area."""
    slope: float = Field(0.0, ge=-1, le=1)
    """The road's mean slope, as rise over run."""
    slope_sd: float = Field(0.015, ge=0, le=1)
    """The standard deviation of the slope."""
    hill_km: PositiveFloat = 0.5
    """The distance over which the slope changes."""


class SimulationSettings(Settings):
    step: PositiveFloat = 1.0
    """The time between samples."""
    inputs: dict[str, SimulatedInput] = Field(default_factory=dict)
    """The simulated load, for each input by name. It jumps between random levels."""
    motor: Motor | None = None
    """An induction motor whose waveforms are simulated in place of the kind's own equations."""
    ageing: Ageing | None = None
    """How `simulate --cycles` discharges, charges and ages a battery. The defaults are round figures for an
    e-bike."""
    vehicle: SimulatedVehicle | None = None
    """The vehicle that a simulated battery drives. This table, even if empty, adds speed and distance to the
    log, as `simulate --speed` does. The defaults are round figures for an e-bike that nobody pedals."""
