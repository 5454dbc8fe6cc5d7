"""State-space equations, one file a kind."""

from pfstream.dynamics.base import Dynamics, Inputs, Load
from pfstream.dynamics.battery import Battery
from pfstream.dynamics.battery_pola import BatteryPola
from pfstream.dynamics.linear import Linear

KINDS: dict[str, type[Dynamics]] = {
    Battery.kind: Battery,
    BatteryPola.kind: BatteryPola,
    Linear.kind: Linear,
}

__all__ = ["KINDS", "Dynamics", "Inputs", "Load"]
