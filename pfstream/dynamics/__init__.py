"""State-space equations for each kind of asset, behind the one protocol in `base`.

`observation` holds what a sample becomes before the filter sees it, `prior` the belief about unknown
constants, and `custom` the loading of a user's own kind. The shipped kinds are in `battery`, `fade` and
`wear`. This package may import only the modules that everything shares.
"""

from pfstream.dynamics.base import Dynamics, Load
from pfstream.dynamics.battery.model import Battery
from pfstream.dynamics.battery.pola import BatteryPola
from pfstream.dynamics.fade.model import CapacityFade
from pfstream.dynamics.observation import Inputs
from pfstream.dynamics.wear.crack import Crack
from pfstream.dynamics.wear.fleet_curve import FleetCurve
from pfstream.dynamics.wear.fuel_cell import FuelCell
from pfstream.dynamics.wear.onset import Onset
from pfstream.dynamics.wear.regenerative import Regenerative
from pfstream.dynamics.wear.rig import Rig
from pfstream.dynamics.wear.thermal import Capacitor, Creep
from pfstream.dynamics.wear.trends import Cubic, Exponential, Linear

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
    Rig.kind: Rig,
    FleetCurve.kind: FleetCurve,
}

__all__ = ["KINDS", "Dynamics", "Inputs", "Load"]
