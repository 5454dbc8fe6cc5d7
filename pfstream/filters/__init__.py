"""Particle filters: from a stream of observations to a belief about the state.

`bootstrap`, `unscented`, `marginal` and `curve` are the filters, on the protocol in `base`. `averaging` slows
a fast source down for them, and `transients` undoes a jump that did not last. This package may import
`dynamics`.
"""

from pfstream.dynamics import Dynamics
from pfstream.dynamics.base import PartlyLinear
from pfstream.dynamics.wear.fleet_curve import FleetCurve
from pfstream.filters.base import FilterSettings, ParticleFilter
from pfstream.filters.bootstrap import BootstrapFilter
from pfstream.filters.curve import CurveFilter
from pfstream.filters.marginal import MarginalFilter
from pfstream.filters.unscented import ImprovedUnscentedFilter, UnscentedFilter

FILTERS: dict[str, type[ParticleFilter]] = {
    "bootstrap": BootstrapFilter,
    "unscented": UnscentedFilter,
    "improved-unscented": ImprovedUnscentedFilter,
    "marginal": MarginalFilter,
    "curve": CurveFilter,
}
_ONLY_FOR: dict[str, type] = {"marginal": PartlyLinear, "curve": FleetCurve}


def filters_for(dynamics: Dynamics) -> list[str]:
    """The filters that can follow a kind. The first is its default."""
    special = [name for name, kind in _ONLY_FOR.items() if isinstance(dynamics, kind)]
    return [*special, *(name for name in FILTERS if name not in _ONLY_FOR)]


__all__ = ["FILTERS", "FilterSettings", "ParticleFilter", "filters_for"]
