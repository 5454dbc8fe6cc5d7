"""A battery's health over its whole tracked life, in bounded memory, for the page and the report."""

from collections.abc import Iterable, Sequence

from pfstream.tracker.results import Step

HEALTH_COLUMNS = ("cycles", "low", "mean", "high")
# The rows are stored with each of an asset's checkpoints. This many take under 4 kB, and draw a smooth line.
MOST_ROWS = 100
# In equivalent full cycles, so that even the first discharge draws a line.
FIRST_SPACING = 0.125


class HealthHistory:
    """Rows of `HEALTH_COLUMNS`, evenly spaced in cycles. When it is full, the spacing doubles."""

    def __init__(self, rows: Iterable[Sequence[float]] = (), spacing: float = FIRST_SPACING) -> None:
        self.rows = tuple(map(tuple, rows))
        """Replaced whole, so any thread may read it."""
        self.spacing = spacing

    def add(self, step: Step) -> None:
        if any(event.name == "pack_swapped" for event in step.events):
            self.rows, self.spacing = (), FIRST_SPACING
        # Cycles that were counted on a wrong date, or in a wrong unit, have been taken back.
        while self.rows and step.cycles is not None and step.cycles < self.rows[-1][0] - FIRST_SPACING / 2:
            self.rows = self.rows[:-1]
        if (cycles := step.cycles) is None or (self.rows and cycles < self.rows[-1][0] + self.spacing):
            return
        if health := step.estimate.get("health"):
            if len(self.rows) == MOST_ROWS:
                self.rows, self.spacing = self.rows[::2], 2 * self.spacing
            row = tuple(round(value, 4) for value in (cycles, health.low, health.mean, health.high))
            self.rows = (*self.rows, row)
