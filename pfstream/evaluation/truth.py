"""When each log really ended: in failure, or censored with the unit still working.

Fitting and scoring both follow these rules. The true end is always the time of a row, unless the user states
it. The tracker never sees it.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath
from typing import Literal, NamedTuple

import numpy as np

from pfstream.dynamics import Inputs
from pfstream.dynamics.battery.model import Battery
from pfstream.errors import InputError
from pfstream.evaluation.discharges import decide_discharges, rows_of, time_in_use
from pfstream.ingest.logs import Run
from pfstream.ingest.options import parse_number
from pfstream.model import Model, trial_inputs
from pfstream.weighted import Array
from pfstream.words import exact_moment

Outcome = Literal["failed", "censored"]

LAST_ROW = "last"
# A spike is told from its two neighbours, so a log needs three readings.
FEWEST_READINGS = 3
# A log that stops within this share of the distance to the threshold has failed. Test rigs often stop just
# short of it, as those of the Severson cells and of the Panasonic discharges do.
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
    def last_t(self) -> float:
        """The time of its last row, against which predictions are scored."""
        return float(self.run.t[-1])

    @property
    def end(self) -> float:
        return self.last_t if self.crossing is None else self.crossing

    def __str__(self) -> str:
        outcome = "failed" if self.failed else "censored"
        skipped = f"; {self.run.skipped} rows skipped" if self.run.skipped else ""
        when = exact_moment(self.last_t, self.run.time_unit)
        return f"{self.run.name}: {outcome} at {when} ({self.why}){skipped}"


def decide(run: Run, measurement: str, threshold: float, outcome: Outcome | None = None) -> Life:
    """Cut a run at its first crossing of the threshold. With none, `outcome` or its last reading decides."""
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
    share_left = (readings[rows] - threshold) / (first - threshold)
    end, crossing = len(readings), None
    if (share_left <= 0).any():
        past = int(np.argmax(share_left <= 0))
        end, failed, why = rows[past] + 1, True, "it crosses the threshold"
        crossing = float(np.interp(0.0, share_left[[past, past - 1]], run.t[rows[[past, past - 1]]]))
    elif outcome:
        failed, why = outcome == "failed", "--outcome says so"
    elif share_left[-1] <= NEAR_ENOUGH:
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


class Discharge(NamedTuple):
    """Where a run lies in a log of many discharges."""

    log: Run
    logged_t: Array
    """The log's time at each of the run's rows."""


@dataclass(frozen=True)
class Truth:
    run: Run
    """The whole run as it was logged, since a tracker must cope with the spikes."""
    end: float
    """The time of the failure, or of a censored run's last row."""
    failed: bool
    why: str
    discharge: Discharge | None = None

    @property
    def start(self) -> float:
        return float(self.run.t[0])

    @property
    def life(self) -> float:
        return self.end - self.start

    @property
    def outcome(self) -> Outcome:
        return "failed" if self.failed else "censored"


def measured_threshold(model: Model) -> float | None:
    """The model's failure level, if it is on the quantity that a log records."""
    hazard, dynamics = model.settings.hazard, model.dynamics
    on = hazard.on or dynamics.watched
    return hazard.threshold if on == dynamics.measurement or _is_read_directly(on, model) else None


def _is_read_directly(name: str, model: Model) -> bool:
    """Whether the sensor reads this quantity under another name, as it does a crack's length."""
    if not (dynamics := model.dynamics).wears or name in dynamics.states:
        return False
    u = Inputs(trial_inputs(model))
    x = dynamics.initial(8, u, math.nan, np.random.default_rng(0))
    return bool(np.allclose(dynamics.quantity(name, x, u), dynamics.observe(x, u), atol=0.0))


def find_truths(
    runs: Sequence[Run],
    model: Model,
    threshold: float | None = None,
    outcome: Outcome | None = None,
    ends: Sequence[str] = (),
) -> list[Truth]:
    """Use a stated end if there is one, and otherwise `decide`. With no threshold, use the last row.

    A battery's log of many discharges has a truth for each, unless its end is stated.
    """
    stated = _stated_ends(runs, ends)
    threshold = measured_threshold(model) if threshold is None else threshold

    def truth_of(run: Run) -> Truth:
        if threshold is not None and model.dynamics.measurement in run.values:
            life = decide(run, model.dynamics.measurement, threshold, outcome)
            return Truth(run, life.last_t, life.failed, life.why)
        if outcome:
            return Truth(run, float(run.t[-1]), outcome == "failed", "--outcome says so")
        return Truth(run, float(run.t[-1]), True, "assumed from its last row; --threshold would check that")

    truths = []
    for number, run in enumerate(runs):
        if len(run.t) < 2:
            raise InputError(f"{run.name}: only one usable row; give a log of a whole run")
        if number in stated:
            truths.append(Truth(run, stated[number], True, "--end says so"))
        elif isinstance(model.dynamics, Battery):
            found = decide_discharges(run, truth_of)
            truths += found if found[0].run is run else _in_time_of_use(run, found, model)
        else:
            truths.append(truth_of(run))
    return truths


def _in_time_of_use(log: Run, discharges: Sequence[Truth], model: Model) -> Iterator[Truth]:
    """Put each discharge on a clock that stops while the pack is parked, and is the log's at the end.

    `remaining` is time in use, so on that clock a discharge is scored as any other run is.
    """
    used = time_in_use(log, model.dynamics)
    for truth in discharges:
        rows = np.arange(log.t.searchsorted(truth.start), log.t.searchsorted(truth.end) + 1)
        if len(moved := np.flatnonzero(np.diff(used[rows]) > 0)):
            rows = rows[np.append(moved[0], moved + 1)]
            t = truth.end - (used[rows[-1]] - used[rows])
            run = replace(truth.run, t=t, values=rows_of(log, rows).values)
            yield replace(truth, run=run, discharge=Discharge(log, log.t[rows]))
        else:
            why = "its load is under the model's idle_current"
            yield Truth(
                rows_of(truth.run, slice(len(rows))), truth.end, False, why, Discharge(log, log.t[rows])
            )


def _stated_ends(runs: Sequence[Run], ends: Sequence[str]) -> dict[int, float]:
    """`[NAME=]T` texts as a time for each run's position. A named end beats a bare one."""
    stated: dict[int, float] = {}
    for text in sorted(ends, key=lambda text: "=" in text):
        name, _, time = (part.strip() for part in text.rpartition("="))
        chosen = [number for number, run in enumerate(runs) if not name or name in _names(run)]
        if not chosen:
            known = ", ".join(repr(run.name) for run in runs[:4])
            raise InputError(f"--end {text}: no log or unit is called {name}; name one, such as {known}")
        if len(chosen) > 1 and time != LAST_ROW:
            example = f"--end '{runs[chosen[0]].name}={time}'"
            raise InputError(f"--end {text}: that fits {len(chosen)} runs; name one, as in {example}")
        stated |= {number: _end_of(runs[number], time, text) for number in chosen}
    return stated


def _names(run: Run) -> set[str]:
    path, _, unit = run.name.partition(", unit ")
    return {run.name, path, PurePath(path).name, unit}


def _end_of(run: Run, time: str, text: str) -> float:
    end = float(run.t[-1]) if time == LAST_ROW else parse_number(time)
    if not run.t[0] < end < math.inf:
        raise InputError(
            f"--end {text}: not a time after {run.name} starts; "
            f"give a number above {run.t[0]:.15g}, in {run.time_unit}, or `{LAST_ROW}`"
        )
    return end
