"""A replay's report: the five panels of figure 1 in the paper on future loads, and the time left."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfstream.evaluation.report.axis import LARGEST
from pfstream.evaluation.report.chart import Chart, time_title
from pfstream.evaluation.report.cone import cone, time_left_title
from pfstream.evaluation.report.page import heading, page, panels, paragraphs, transcript
from pfstream.evaluation.report.trail import Trail
from pfstream.model import Model

_NO_END = "The true end is not known: the tracker saw no failure. State it with --end T, or --end last."


class _Life(NamedTuple):
    start: float
    end: float


def replay_report(
    name: str, model: Model, trail: Trail, stated_end: float | None, said: Sequence[str]
) -> str:
    """`said` is the replay in words: what was read, a blank line, the outlook, and then the details."""
    end = trail.failed_at if stated_end is None else stated_end
    life = _Life(trail.start_before(end), end) if end is not None and end > trail.start_before(end) else None
    draw = _Panels(model, trail, life)
    charts = draw.state(), draw.match(), draw.count(), draw.error(), draw.width(), draw.time_left()
    lead = list(said[:3])
    if life:
        why = "the first failure that the tracker saw" if stated_end is None else "as stated"
        lead.append(f"The true end is taken as {life.end:,.12g} ({model.time_unit}), {why}.")
    figures = panels(chart.html() for chart in charts)
    return page(f"Replay of {name}", paragraphs(lead), figures, heading("Details"), transcript(said[3:]))


class _Panels:
    def __init__(self, model: Model, trail: Trail, life: _Life | None) -> None:
        self._model, self._life = model, life
        self._steps, self._made = trail.steps.columns(), trail.predictions.columns()
        self._t = self._steps["t"]

    def state(self) -> Chart:
        dynamics, hazard, steps = self._model.dynamics, self._model.settings.hazard, self._steps
        chart = self._chart("State", dynamics.watched)
        if dynamics.watched == dynamics.measurement:
            chart.draw("dots", "readings", "grey", self._t, steps["reading"])
        chart.draw("band", "95% interval", "blue", self._t, steps["state_low"], steps["state_high"])
        chart.draw("line", "estimate", "blue", self._t, steps["state"])
        if (hazard.on or dynamics.watched) == dynamics.watched:
            chart.level("threshold", hazard.threshold)
        return chart

    def match(self) -> Chart:
        note = "How much of the estimate lies in the interval that the standing prediction gave for it."
        chart, rule = self._chart("Match", "λ-interval metric", note), self._model.settings.update
        chart.y_spans = (1,)
        chart.draw("line", "match", "blue", self._t, self._steps["match"])
        chart.draw("markers", "new prediction", "orange", self._made["t"], self._made["match"])
        if rule.rule == "lambda":
            chart.level(f"threshold, {rule.threshold:g}", rule.threshold)
        return chart

    def count(self) -> Chart:
        chart = self._chart("Predictions so far", "predictions")
        chart.y_spans, chart.counts = (0, 1), True
        t = np.concatenate([self._t[:1], self._made["t"], self._t[-1:]])
        counts = np.concatenate([[0], self._made["predictions"], self._steps["predictions"][-1:]])
        chart.steps("", "blue", t, counts)
        return chart

    def error(self) -> Chart:
        note = "The distance from the median predicted end to the true one." if self._life else _NO_END
        chart = self._chart("Error", "% of the life", note)
        if self._life:
            start, end = self._life
            error = 100 * np.abs(self._t + self._steps["left"] - end) / (end - start)
            chart.y_spans, is_judged = (0,), (start <= self._t) & (self._t < end)
            chart.draw("line", "", "blue", self._t, np.where(is_judged, error, np.nan))
        return chart

    def width(self) -> Chart:
        unit = self._model.time_unit
        note = "Of the 95% interval of the end. A gap means that it reaches past the prediction's horizon."
        chart = self._chart("Interval width", "cycles" if unit == "cycle" else unit, note)
        chart.y_spans = (0,)
        with np.errstate(invalid="ignore"):
            chart.draw("line", "", "blue", self._t, self._steps["left_high"] - self._steps["left_low"])
        return chart

    def time_left(self) -> Chart:
        unit, steps = self._model.time_unit, self._steps
        if self._life:
            chart = cone("Time left, and the α-λ cone", unit, *self._life)
        else:
            chart = self._chart("Time left", time_left_title(unit))
            chart.y_spans = (0,)
        low, high = steps["left_low"], np.minimum(steps["left_high"], LARGEST)
        chart.draw("band", "95% interval", "blue", self._t, low, high, sets_range=not self._life)
        chart.draw("line", "median", "blue", self._t, steps["left"], sets_range=not self._life)
        return chart

    def _chart(self, title: str, y_title: str, note: str = "") -> Chart:
        span = self._t.min(), self._t.max()
        return Chart(title, time_title(self._model.time_unit), y_title, note, x_spans=span)
