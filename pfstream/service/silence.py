"""How long an asset may be silent before it is stale."""

from statistics import median_low

from pfstream.sample import SECONDS_PER_UNIT
from pfstream.service.saved import Facts
from pfstream.tracker import Tracker

MISSED_INTERVALS = 5
RECENT_GAPS = 5
UNKNOWN_RATE_SECONDS = SECONDS_PER_UNIT["d"]


def note_arrival(facts: Facts, arrived: float) -> None:
    if facts.last_arrival is not None and arrived > facts.last_arrival:
        facts.arrival_gaps = [*facts.arrival_gaps[1 - RECENT_GAPS :], arrived - facts.last_arrival]
    facts.last_arrival = arrived


def patience(facts: Facts, tracker: Tracker) -> float:
    """In seconds. Arrivals count too, because a device may send in batches, and cycles have no length."""
    intervals = [median_low(facts.arrival_gaps)] if facts.arrival_gaps else []
    if (usual := tracker.usual_interval) and (seconds := SECONDS_PER_UNIT.get(tracker.model.time_unit)):
        intervals.append(usual * seconds)
    return MISSED_INTERVALS * max(intervals) if intervals else UNKNOWN_RATE_SECONDS
