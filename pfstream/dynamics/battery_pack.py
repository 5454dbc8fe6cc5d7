from dataclasses import dataclass


@dataclass(frozen=True)
class Pack:
    """The few figures of a battery model that are needed to judge its samples."""

    capacity_ah: float
    empty_v: float
    nearly_empty_v: float
    full_v: float
    resistance: float
    instant_share: float
    """The part of a peak's voltage drop that comes at once; the fast branch gives the rest."""
    fast_s: float
    idle_current: float
    idle_after_s: float
