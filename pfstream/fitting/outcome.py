"""How each log ended: in failure, or censored with the unit still working."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from pfstream.errors import InputError
from pfstream.ingest.logs import Run
from pfstream.settings import Table
from pfstream.weighted import Array

Outcome = Literal["failed", "censored"]

FEWEST_READINGS = 3
NEAR_ENOUGH = 0.05


@dataclass(frozen=True)
class Life:
    """A run up to its failure, with its spikes blanked."""

    run: Run
    failed: bool
    why: str
    crossing: float | None = None
    """When it crossed the threshold, between its last two readings, if it did."""

    @property
    def end(self) -> float:
        return float(self.run.t[-1]) if self.crossing is None else self.crossing

    def __str__(self) -> str:
        outcome = "failed" if self.failed else "censored"
        skipped = f"; {self.run.skipped} rows skipped" if self.run.skipped else ""
        return (
            f"{self.run.name}: {outcome} at {self.run.t[-1]:.10g} {self.run.time_unit} ({self.why}){skipped}"
        )


class Fit(NamedTuple):
    model: Table
    notes: list[str]
    """The fit's quality, and what could not be learnt."""


def decide(run: Run, measurement: str, threshold: float, outcome: Outcome | None = None) -> Life:
    readings = run.values[measurement].copy()
    rows = np.flatnonzero(np.isfinite(readings))
    if len(rows) < FEWEST_READINGS:
        raise InputError(f"{run.name}: only {len(rows)} readings; give a log with {FEWEST_READINGS} or more")
    load = run.values["current"][rows] if "current" in run.values else None
    spiky = spikes(readings[rows], load)
    readings[rows[spiky]] = np.nan
    rows = rows[~spiky]

    first = readings[rows[0]]
    if first == threshold or (measurement == "voltage" and first < threshold):
        raise InputError(f"{run.name}: it starts at {first:g}, already past {threshold:g}; check --threshold")
    way_left = (readings[rows] - threshold) / (first - threshold)
    end, crossing = len(readings), None
    if (way_left <= 0).any():
        past = int(np.argmax(way_left <= 0))
        end, failed, why = rows[past] + 1, True, "it crosses the threshold"
        crossing = float(np.interp(0.0, way_left[[past, past - 1]], run.t[rows[[past, past - 1]]]))
    elif outcome:
        failed, why = outcome == "failed", "--outcome says so"
    elif way_left[-1] <= NEAR_ENOUGH:
        failed, why = True, f"its last reading is within {NEAR_ENOUGH:.0%} of the threshold"
    else:
        failed, why = False, "it stops short of the threshold"
    values = {name: column[:end] for name, column in (run.values | {measurement: readings}).items()}
    return Life(replace(run, t=run.t[:end], values=values), failed, why, crossing)


def spikes(readings: Array, load: Array | None = None) -> np.typing.NDArray[np.bool_]:
    """Single readings that jump far from both neighbours, in a way that the load does not explain."""
    steps = np.diff(readings)
    if load is not None and (moves := np.diff(load)).any():
        swings = np.abs(moves) >= np.quantile(np.abs(moves[moves != 0]), 0.75)
        resistance = -float(np.median(steps[swings] / moves[swings]))
        # The resistance of a nearly empty pack is several times the usual one.
        explained = 4 * resistance * moves
        steps = np.where(
            steps * explained < 0, np.sign(steps) * np.maximum(abs(steps) - abs(explained), 0), steps
        )
    low, high = np.quantile(readings, [0.05, 0.95])
    far = max(10 * float(np.quantile(np.abs(steps), 0.75)), 0.15 * (high - low))
    spiky = np.zeros(len(readings), dtype=bool)
    spiky[1:-1] = (steps[:-1] * steps[1:] < 0) & (np.minimum(abs(steps[:-1]), abs(steps[1:])) > far)
    # The first reading has one neighbour, so it must be further out than the whole log's range.
    spiky[0] = abs(steps[0]) > max(far, high - low) and len(readings) > 10 and not spiky[1]
    return spiky
