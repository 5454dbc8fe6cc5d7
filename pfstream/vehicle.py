"""The `[vehicle]` section of a model file."""

from typing import Literal

from pydantic import Field, PositiveFloat

from pfstream.settings import Settings


class Vehicle(Settings):
    """What a plan's climbs cost, and how distances are shown."""

    mass_kg: PositiveFloat | None = None
    """The mass with the rider and the load, which sets what a plan's climbs cost. If unset, it is 100 kg, or
    33 kg for each kWh of the pack if that is more."""
    efficiency: float = Field(0.75, gt=0, le=1)
    """The share of the pack's energy that reaches the road on a climb."""
    units: Literal["km", "miles"] = "km"
    """The unit in which the page and the terminal show distances. Messages always use km."""

    @property
    def unit_km(self) -> float:
        """The length of the unit in which distances are shown."""
        return 1.609344 if self.units == "miles" else 1.0

    def mass_for(self, pack_wh: float) -> float:
        """Unless it is given: a bicycle with its rider, or for a larger pack what cars and buses weigh."""
        return self.mass_kg or max(100.0, 0.033 * pack_wh)
