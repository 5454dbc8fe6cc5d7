"""`replay --report`: what it checks before the replay, gathers during it, and writes after it."""

import math
from pathlib import Path

from pfstream.cli.replay_source import Source
from pfstream.cli.replay_summary import ReplaySummary
from pfstream.errors import InputError
from pfstream.evaluation.truth import LAST_ROW
from pfstream.ingest.logs import Skipped
from pfstream.model import Model
from pfstream.reports.destination import write_report
from pfstream.reports.replay import replay_report
from pfstream.reports.trail import Trail
from pfstream.tracker.results import Step


class ReplayReport:
    def __init__(self, path: Path, log: Source, model: Model, end: str | None) -> None:
        self._path, self._name, self._model = path, log.name, model
        self._ends_with_log = end == LAST_ROW
        self._end = None if end is None or self._ends_with_log else _time(end, model.time_unit)
        self._last_t: float | None = None
        self._summary, self._trail = ReplaySummary(log.name, model, log.place), Trail()

    def add(self, outcome: Step | Skipped) -> None:
        self._summary.add(outcome)
        if isinstance(outcome, Skipped):
            return
        if self._end is not None and self._trail.steps.last is None and self._end <= outcome.t:
            raise InputError(
                f"--end {self._end:.15g}: not after {self._name} starts; give a time above {outcome.t:.15g}"
            )
        self._trail.add(outcome)
        self._last_t = outcome.t

    def write(self) -> None:
        end, said = self._last_t if self._ends_with_log else self._end, list(self._summary.lines())
        write_report(self._path, replay_report(self._name, self._model, self._trail, end, said))


def _time(text: str, unit: str) -> float:
    try:
        if math.isfinite(time := float(text)):
            return time
    except ValueError:
        pass
    raise InputError(f"--end {text}: not a time; give a number on the log's clock ({unit}), or `{LAST_ROW}`")
