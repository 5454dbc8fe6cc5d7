from dataclasses import dataclass

from pfstream.weighted import Array


@dataclass(frozen=True, slots=True)
class Belief:
    """Weighted particles. The arrays are never changed in place, so a belief can be kept or shared."""

    particles: Array
    log_weights: Array
    weights: Array
    wild_readings: int = 0
    """How many readings in a row no particle could explain."""
