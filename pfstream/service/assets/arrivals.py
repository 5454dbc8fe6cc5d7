"""When an asset's samples arrive, and so how long a silence makes it stale."""

from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median_low

from pfstream.sample import SECONDS_PER_UNIT

# An asset is stale after this many of its usual intervals, so that a few lost messages raise no alarm.
MISSED_INTERVALS = 5
# The median of this many gaps between arrivals ignores two odd ones, and soon follows a new rate.
RECENT_GAPS = 5
# Until an asset's rate is known, allow for one that reports daily.
UNKNOWN_RATE_SECONDS = SECONDS_PER_UNIT["d"]
# A device that sends in bursts is known by the pause between them, which recurs, as an outage does not.
# A pause is remembered for `MISSED_INTERVALS` times its length, and one burst may be lost.
MISSED_PAUSES, ALIKE_RATIO, MOST_PAUSES = 2.5, 1.25, 8


@dataclass
class Arrivals:
    """Times are in Unix seconds."""

    last: float | None = None
    gaps: list[float] = field(default_factory=list)
    pauses: list[list[float]] = field(default_factory=list)
    """The length and the end of the longest recent gaps, longest first."""
    opening: list[bool] = field(default_factory=list)
    """Whether each of the first three samples had a measurement."""

    def add(self, arrived: float, is_measured: bool) -> None:
        if self.last is not None and (gap := arrived - self.last) > 0:
            self.gaps = [*self.gaps, gap][-RECENT_GAPS:]
            recent = [each for each in self.pauses if arrived - each[1] <= MISSED_INTERVALS * each[0]]
            self.pauses = sorted([*recent, [gap, arrived]], reverse=True)[:MOST_PAUSES]
        self.last, self.opening = arrived, [*self.opening, is_measured][:3]

    def allowed_silence(self, sample_interval: float | None) -> float:
        """Arrivals count beside the samples' own interval, for batches, and for cycles, which have none."""
        usual = max(median_low(self.gaps or [0.0]), sample_interval or 0.0)
        # A current and then its voltage are two halves of one report, and tell nothing of the rate.
        if not usual or (sorted(self.opening) == [False, True] and len(self.gaps) == 1):
            return UNKNOWN_RATE_SECONDS
        return max(MISSED_INTERVALS * usual, MISSED_PAUSES * self._usual_pause())

    def _usual_pause(self) -> float:
        if len(self.gaps) < RECENT_GAPS:  # too few for one to have recurred
            return max(self.gaps, default=0.0)
        lengths = pairwise(length for length, _ in self.pauses)
        return next((longer for longer, shorter in lengths if longer <= ALIKE_RATIO * shorter), 0.0)
