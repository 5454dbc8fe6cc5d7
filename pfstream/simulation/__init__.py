"""Simulated logs.

`run` follows a model's own equations to one failure. `cycling` discharges and charges an ageing battery,
whose physics is in `pack`. `vehicle` adds a speed and a distance to either. This package may import `model`
and all below it.
"""

from pfstream.simulation.cycling import Truth, simulate_cycles
from pfstream.simulation.run import simulate, simulate_with_truth

__all__ = ["Truth", "simulate", "simulate_cycles", "simulate_with_truth"]
