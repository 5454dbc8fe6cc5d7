"""`track`: a whole log through a tracker, as `pfstream replay` sends it, with the results as tables."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np

from pfstream.api.arguments import AnyLog, RecordingKeywords, in_python_terms, one_log, recording_options
from pfstream.api.plots import replay_figure
from pfstream.api.reading import RowOrder, titles_in, warn_of_doubts
from pfstream.api.tables import Table, TableBuilder
from pfstream.evaluation.replay import Outcome, Source, in_bursts, open_source, track_rows
from pfstream.ingest.columns.scales import Doubt
from pfstream.ingest.logs import Skipped
from pfstream.model import Model, load_model
from pfstream.prognosis.distribution import Summary
from pfstream.reports.page import embedded
from pfstream.reports.replay_summary import ReplayReport, ReplaySummary
from pfstream.tracker import Tracker
from pfstream.tracker.results import Step

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BATTERY_SPREADS = ("energy_wh", "range_km", "to_full", "life_cycles")
_PREDICTION_COLUMNS = {"row": int, "t": float, "number": int, "reason": object}
_PREDICTION_COLUMNS |= {f"time_{name}": float for name in Summary._fields}
_MISFITS = ("wrong_voltage", "wrong_unit", "wrong_sign")  # The log is not what the model takes it for.
_EVENT_COLUMNS = {"row": int, "t": float, "name": object, "message": object}


class Replay(Table):
    """What `track` returns: a table with a row for each state that `pfstream replay --json` would print.

    The columns are `row` (the line of the file, or the position in the frame), `t`, `status`, `reading`, the
    `_mean`, `_sd`, `_low` and `_high` of each estimate, and the `_mean`, `_median`, `_low` and `_high` of
    `remaining`. Others follow; see `columns`. A figure that is unknown, or beyond the horizon, is NaN.

    `print` gives the summary that `pfstream replay` prints, and a notebook shows the report's charts.

    Attributes
    ----------
    model : Model
    last : Step
        The result of the last sample.
    predictions, events : table
        A row for each long-term prediction, and for each event or skipped row. Both have `to_pandas()`.
    notes : list of str
        What was inferred about the log, whether it does not suit the model, and which rows were skipped.

    Examples
    --------
    >>> result = pfstream.track({"t": [0, 10, 20], "value": [0.0, 0.03, 0.05]}, "linear")
    >>> len(result), result.columns[:4]
    (3, ['row', 't', 'status', 'reading'])
    >>> result.to_pandas()["t"].tolist()
    [0.0, 10.0, 20.0]
    """

    def __init__(self, log: Source, model: Model, outcomes: Iterable[Outcome], end: str | None) -> None:
        self.model, self._name, self._value_title = model, log.name, titles_in(log).get("value")
        self._summary, self._report = (
            ReplaySummary(log.name, model, log.place),
            ReplayReport(log.name, model, end),
        )
        states, predictions, events = TableBuilder(), TableBuilder(), TableBuilder()
        age, in_use, order = 0.0, 0.0, RowOrder()
        for line, t, step in outcomes:
            self._summary.add(step)
            if t is not None:
                order.add(t)
            if isinstance(step, Skipped):
                when = None if t is None else float(t)
                events.add({"row": line, "t": when, "name": "sample_refused", "message": step.message})
                continue
            self._report.add(step)
            self.last = step
            if step.is_deferred:
                continue
            place = {"row": line, "t": float(step.t)}
            # A step's age includes a gap in the log even if the pack was parked through it.
            gained = step.used if step.inputs.gap else step.age - age
            age, in_use = step.age, float(step.age if step.age < age else in_use + gained)
            states.add(place | _state(step) | {"in_use": in_use})
            if step.predicted and (made := step.prediction):
                predictions.add(
                    place | {"number": made.number, "reason": made.reason} | _spread("time", made.time)
                )
            for event in step.events:
                events.add(place | {"name": event.name, "message": event.message, **event.figures})
        super().__init__(states.columns())
        self.predictions = _table(predictions, _PREDICTION_COLUMNS)
        self.events = _table(events, _EVENT_COLUMNS)
        self.notes = list(self._summary.skipped.lines())
        said = zip(self.events["name"], self.events["message"], strict=True)
        misfits = dict.fromkeys(message for name, message in said if name in _MISFITS)
        self._doubts = [*order.doubts(), *(Doubt(message, is_grave=True) for message in misfits)]

    def plot(self) -> "Figure":
        """Draw the readings, the estimate and the time left, and return the Matplotlib figure.

        Where the log shows its end, the true time left is drawn too.
        """
        title = f"Replay of {Path(self._name).name} on the model {Path(self.model.name).name}"
        return replay_figure(title, self._value_title, self.model, self, self.events, self._report.true_end())

    def to_html(self) -> str:
        """The page that `pfstream replay --report` writes."""
        return self._report.html(self._summary)

    def _repr_html_(self) -> str:
        return embedded(self.to_html(), self.notes)

    def __str__(self) -> str:
        return "\n".join(self._summary.lines())

    def __repr__(self) -> str:
        read, _, time_left, *_ = self._summary.lines()
        return "\n".join([f"Replay of {read}", time_left, *self.notes])


def track(
    log: AnyLog,
    model: Model | str | Path,
    *,
    seed: int = 0,
    asset: str = "asset",
    overrides: Mapping[str, Any] | None = None,
    end: float | Literal["last"] | None = None,
    **options: Unpack[RecordingKeywords],
) -> Replay:
    """Run one asset's log through a tracker. The figures are those of `pfstream replay` with the same seed.

    Parameters
    ----------
    log : path, DataFrame or dict
        Anything that `read_log` takes, or the path of a recording of waveforms.
    model : Model, str or path
        A model, a shipped model's name, or a model file.
    seed, asset : int and str
        Together they decide the random numbers.
    overrides : dict, optional
        Settings to change, as in `{"filter.particles": 500}`.
    end : float or "last", optional
        The true end, for a log that does not show it. It is only drawn; the tracker never sees it.
    **options
        How to read the log, as for `read_log`. A recording also takes `sample_rate_hz`, `window`,
        `interval_s`, `channels` and `variable`.

    Returns
    -------
    Replay

    Examples
    --------
    This indicator rises by 0.0025 an hour, so at hour 200 it is 200 hours from the threshold of 1.

    >>> hours = range(0, 201, 5)
    >>> result = pfstream.track({"time_h": hours, "wear": [0.0025 * t for t in hours]}, "linear", seed=1)
    >>> left = result.last.remaining
    >>> left.low < 200 < left.high
    True
    """
    with in_python_terms():
        model = load_model(model, overrides)
        source = open_source(one_log(log), model, recording_options(options))
        outcomes = track_rows(source, Tracker(model, asset, seed), lambda fraction: None)
        replay = Replay(source, model, in_bursts(outcomes, source), None if end is None else str(end))
    replay.notes[:0] = warn_of_doubts(source, replay._doubts)
    return replay


def _state(step: Step) -> dict[str, object]:
    row: dict[str, object] = {"status": step.status, "reading": float(step.reading)}
    for name, estimate in step.estimate.items():
        row |= {f"{name}_{key}": float(x) for key, x in zip(estimate._fields, estimate, strict=True)}
    row |= _spread("remaining", step.remaining)
    if step.pack:
        for name in _BATTERY_SPREADS:
            row |= _spread(name, getattr(step, name))
        row |= {
            "cycles": float(step.cycles or 0.0),
            "wh_per_km": step.wh_per_km,
            "moved_km": float(step.moved_km),
        }
    row |= {f"alert_{name}": alert.on for name, alert in step.alerts.items()}
    return row | {
        "match": None if step.match is None else float(step.match),
        "predicted": step.predicted,
        "sensor_faults": ", ".join(step.sensor_faults),
    }


def _spread(name: str, summary: Summary | None) -> dict[str, object]:
    figures = summary or [None] * len(Summary._fields)
    return {f"{name}_{key}": x for key, x in zip(Summary._fields, figures, strict=True)}


def _table(rows: TableBuilder, types: Mapping[str, type]) -> Table:
    """With no rows it still has its columns."""
    return Table(rows.columns() or {name: np.array([], kind) for name, kind in types.items()})
