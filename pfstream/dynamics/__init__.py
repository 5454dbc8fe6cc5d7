"""State-space equations, one file a kind."""

from pfstream.dynamics.base import Dynamics, Inputs, Load
from pfstream.dynamics.battery import Battery
from pfstream.dynamics.battery_pola import BatteryPola
from pfstream.dynamics.capacitor import Capacitor
from pfstream.dynamics.capacity_fade import CapacityFade
from pfstream.dynamics.crack import Crack
from pfstream.dynamics.creep import Creep
from pfstream.dynamics.cubic import Cubic
from pfstream.dynamics.exponential import Exponential
from pfstream.dynamics.fuel_cell import FuelCell
from pfstream.dynamics.linear import Linear
from pfstream.dynamics.onset import Onset
from pfstream.dynamics.regenerative import Regenerative

KINDS: dict[str, type[Dynamics]] = {
    Battery.kind: Battery,
    BatteryPola.kind: BatteryPola,
    Linear.kind: Linear,
    Regenerative.kind: Regenerative,
    CapacityFade.kind: CapacityFade,
    Crack.kind: Crack,
    Creep.kind: Creep,
    FuelCell.kind: FuelCell,
    Capacitor.kind: Capacitor,
    Exponential.kind: Exponential,
    Cubic.kind: Cubic,
    Onset.kind: Onset,
}

__all__ = ["KINDS", "Dynamics", "Inputs", "Load"]
