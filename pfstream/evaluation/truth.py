"""When each log really ended. Only the judge knows: no tracker is told."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePath

from pfstream.errors import InputError
from pfstream.fitting.outcome import Outcome, decide
from pfstream.ingest.logs import Run
from pfstream.model import Model

LAST_ROW = "last"


@dataclass(frozen=True)
class Truth:
    run: Run
    """As it was logged: a tracker must cope with the spikes."""
    end: float
    """The failure; for a censored run, its last row."""
    failed: bool
    why: str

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
    return hazard.threshold if (hazard.on or dynamics.watched) == dynamics.measurement else None


def find_truths(
    runs: Sequence[Run],
    model: Model,
    threshold: float | None = None,
    outcome: Outcome | None = None,
    ends: Sequence[str] = (),
) -> list[Truth]:
    """A stated end comes first, then the rules of `fit`; with no threshold, the last row is all there is."""
    stated = _stated_ends(runs, ends)
    threshold = measured_threshold(model) if threshold is None else threshold
    truths = []
    for number, run in enumerate(runs):
        if len(run.t) < 2:
            raise InputError(f"{run.name}: only one usable row; give a log of a whole run")
        last = float(run.t[-1])
        if number in stated:
            truths.append(Truth(run, stated[number], True, "--end says so"))
        elif threshold is not None:
            life = decide(run, model.dynamics.measurement, threshold, outcome)
            truths.append(Truth(run, float(life.run.t[-1]), life.failed, life.why))
        elif outcome:
            truths.append(Truth(run, last, outcome == "failed", "--outcome says so"))
        else:
            truths.append(Truth(run, last, True, "assumed from its last row; --threshold would check that"))
    return truths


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
    try:
        end = float(run.t[-1] if time == LAST_ROW else time)
    except ValueError:
        end = math.nan
    if not run.t[0] < end < math.inf:
        raise InputError(
            f"--end {text}: not a time after {run.name} starts; "
            f"give a number above {run.t[0]:.15g}, in {run.time_unit}, or `{LAST_ROW}`"
        )
    return end
