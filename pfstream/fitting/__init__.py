"""From logs to a model file."""

from collections.abc import Callable, Sequence

from pfstream.fitting.battery import fit_battery
from pfstream.fitting.battery_pola import fit_battery_pola
from pfstream.fitting.capacity_fade import fit_capacity_fade
from pfstream.fitting.outcome import Fit, Life

FITTERS: dict[str, Callable[[Sequence[Life], float], Fit]] = {
    "battery": fit_battery,
    "battery-pola": fit_battery_pola,
    "capacity-fade": fit_capacity_fade,
}
