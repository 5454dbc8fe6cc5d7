"""The reports of `replay` and `evaluate`.

Both have α-λ plots (Saxena et al. 2010): the time left, against a cone that narrows towards the true end.
A replay's other five panels are those of figure 1 in the paper on future loads (docs/explanation/methods.md).
"""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import PurePath
from typing import NamedTuple

import numpy as np

from pfstream.errors import InputError
from pfstream.evaluation.comparison import Comparison
from pfstream.evaluation.output import endings, footnotes, range_tables, table_rows
from pfstream.evaluation.scoring import Criteria
from pfstream.evaluation.truth import decide, measured_threshold
from pfstream.ingest.logs import Run
from pfstream.model import Model
from pfstream.reports.chart import COLOURS, LARGEST, Bar, Chart, bars, time_title
from pfstream.reports.health import HEALTH_COLUMNS
from pfstream.reports.history import has_outlook, state_and_match
from pfstream.reports.outlook import Outlook
from pfstream.reports.page import MOST_RUNS, first_few, heading, page, panels, paragraphs, table, transcript
from pfstream.reports.replay_history import ReplayHistory, RunHistory, report_columns
from pfstream.words import exact_moment, moment

ALPHA = Criteria().alpha
MOST_MARKERS = 60  # More would overlap across a chart.


def time_left_title(unit: str) -> str:
    return "cycles left" if unit == "cycle" else f"time left ({unit})"


def cone(title: str, unit: str, start: float, end: float, alpha: float = ALPHA) -> Chart:
    """Draw on it with `sets_range=False`, or one early outlier would flatten the rest."""
    return _with_cone(Chart(title, time_title(unit), time_left_title(unit)), start, end, alpha)


def _with_cone(chart: Chart, start: float, end: float, alpha: float = ALPHA) -> Chart:
    life = end - start
    chart.y_spans, edges = (0, 1.5 * life), ([(1 - alpha) * life, 0], [(1 + alpha) * life, 0])
    chart.draw("band", f"within {100 * alpha:g}% of the truth", "grey", [start, end], *edges)
    chart.draw("dashes", "truth", "grey", [start, end], [life, 0])
    return chart


_NO_END = "The true end is not known: the log shows no failure. State it with --end T, or --end last."


class _Life(NamedTuple):
    start: float
    end: float


def replay_report(
    name: str,
    model: Model,
    history: ReplayHistory,
    stated_end: float | None,
    summary: Sequence[str],
    battery: Sequence[str] = (),
    discharges: Sequence[Sequence[str]] = (),
) -> str:
    """`summary` has the printed lines: what was read, a blank, the time left, and then the details.

    `battery` has the lines on a battery's life, and `discharges` the rows of their table, headings first.
    """
    run, unit = history.run, model.time_unit
    parts, about_run = [paragraphs([*summary[:3], *battery])], []
    if len(discharges) > 2:
        parts += [heading("Life"), panels(_life_charts(model, history)), table(discharges)]
        parts.append(heading("One discharge"))
    elif discharges:
        parts.append(table(discharges))
    if run.last is not history.last or len(discharges) > 2:
        since, until = (moment(step.t, unit) for step in (run.first, run.last))
        about_run.append(f"These charts show the log from {since} to {until}.")

    ending = found_end(model, run) if stated_end is None else (stated_end, "as stated")
    life = None
    if ending:
        about_run.append(f"The true end is taken as {exact_moment(ending[0], unit)} ({ending[1]}).")
        if (start := run.start_before(ending[0])) < ending[0]:
            life = _Life(start, ending[0])
    draw = _Panels(model, run, life)
    charts = [draw.state(), draw.match(), draw.count(), draw.error(), draw.width(), draw.time_left()]
    if run.ranges.last:
        charts.insert(0, _range_chart(model, run, life))
    parts += [
        paragraphs(about_run),
        panels(
            [*(chart.html() for chart in charts), *_drivers(history.last.drivers if history.last else {})]
        ),
    ]
    title = f"Replay of {PurePath(name).name or name}"
    return page(title, *parts, heading("Details"), transcript(summary[3:]))


def _drivers(parts: Mapping[str, float]) -> list[str]:
    rows = [Bar(name, abs(part), f"{part:+.2g}", "blue") for name, part in parts.items()]
    note = "Each one's part of the indicator at the end of the log."
    return [bars("What moves the indicator most", rows, note)] if len(rows) > 1 else []


def _life_charts(model: Model, history: ReplayHistory) -> list[str]:
    cycles, *shares = np.reshape(history.health.rows, (-1, len(HEALTH_COLUMNS))).T
    low, mean, high = (100 * share for share in shares)
    level, across = 100 * model.settings.health.end_of_life, "equivalent full cycles"
    note = "The charge from full to the cut-off under the usual load."
    span = (0, 1.02 * max(cycles.max(initial=0), history.discharges.rows()[-1, 0]))  # with room for a marker
    # The first intervals are wide, and would flatten the rest.
    reach = (level, *low[-1:], *high[-1:])
    health = Chart("Health", across, "% of the rated capacity", note, x_spans=span, y_spans=reach)
    health.draw("band", "95% interval", "blue", cycles, low, high, sets_range=False)
    health.draw("line", "estimate", "blue", cycles, mean)
    health.level(f"end of life, {level:g}%", level)

    note = "A discharge ends at the cut-off or at the next charge, so a partial one gives less."
    charge = Chart("Charge of each discharge", across, "Ah", note, x_spans=span, y_spans=(0,))
    rows = history.discharges.rows()
    charge.draw("markers" if len(rows) <= MOST_MARKERS else "dots", "", "blue", *rows.T)
    return [health.html(), charge.html()]


def _range_chart(model: Model, run: RunHistory, life: _Life | None) -> Chart:
    vehicle, rows = model.settings.vehicle, run.ranges.rows().reshape(-1, 5)
    t, (ridden, median, low, high) = rows[:, 0], rows[:, 1:].T / vehicle.unit_km
    chart = Chart("Range", f"distance covered ({vehicle.units})", f"range ({vehicle.units})", y_spans=(0,))
    start = end = 0.0
    if life and len(t) and life.end <= run.last.t:
        start, end = np.interp(life, [run.first.t, *t], [0.0, *ridden]).tolist()
        if life.end == run.failed_at:  # thinning may have dropped that row
            end = run.failed_km / vehicle.unit_km
    if has_truth := end > start:
        _with_cone(chart, start, end)
        chart.note = f"The discharge ended after {end - start:,.1f} {vehicle.units}."
    else:
        chart.note = "The true range is not known: the log does not reach the end of the discharge."
    chart.draw(
        "band", "95% interval", "blue", ridden, low, np.minimum(high, LARGEST), sets_range=not has_truth
    )
    chart.draw("line", "median", "blue", ridden, median, sets_range=not has_truth)
    return chart


def found_end(model: Model, history: RunHistory) -> tuple[float, str] | None:
    """When the log shows a failure, and how. As in `evaluate`, the readings outrank the estimate."""
    why = "the cut-off" if history.last.pack else "the tracker's first failure"
    seen = None if history.failed_at is None else (history.failed_at, why)
    threshold, steps = measured_threshold(model), report_columns(history.steps)
    # A cut-off is met by one reading, which thinning may have dropped. An indicator's level varies by unit.
    if threshold is None or (seen and model.dynamics.trips) or model.settings.indicator:
        return seen
    run = Run("", model.time_unit, steps["t"], {"reading": steps["reading"]}, 0)
    try:
        life = decide(run, "reading", threshold)
    except InputError:
        return seen
    started_safe = model.settings.hazard.margin(float(steps["reading"][np.isfinite(steps["reading"])][0])) > 0
    return (life.last_t, life.why) if life.failed and started_safe else seen


class _Panels:
    def __init__(self, model: Model, history: RunHistory, life: _Life | None) -> None:
        self._model, self._life, self._last = model, life, history.last
        self._steps, self._made = report_columns(history.steps), report_columns(history.predictions)
        self._t, first = self._steps["t"], history.first
        self._earlier_predictions = first.prediction.number - first.predicted if first.prediction else 0

    def state(self) -> Chart:
        dynamics, hazard, steps = self._model.dynamics, self._model.settings.hazard, self._steps
        chart = self._chart("State", dynamics.watched)
        if dynamics.watched == dynamics.measurement:
            chart.draw("dots", "readings", "grey", self._t, steps["reading"])
        chart.draw("band", "95% interval", "blue", self._t, steps["state_low"], steps["state_high"])
        chart.draw("line", "estimate", "blue", self._t, steps["state"])
        if (hazard.on or dynamics.watched) == dynamics.watched:
            chart.level("threshold", hazard.threshold)
        self._draw_outlook(chart)
        return chart

    def _draw_outlook(self, chart: Chart) -> None:
        """If the log stops short of the event."""
        last = self._last
        if not (has_outlook(last) and last.prediction and last.remaining) or last.status == "charging":
            return
        mean, low, high, _ = state_and_match(last)
        outlook = Outlook.of(last.prediction, self._model)
        ahead, low_edge, median, high_edge = outlook.rows((low, mean, high), last.remaining, last.lasted).T
        t, is_end = last.t + ahead, ahead == last.remaining.median
        chart.draw("band", "", "orange", t, low_edge, high_edge)
        chart.draw("line", "predicted", "orange", t, median)
        chart.draw("markers", "predicted end", "orange", t[is_end], median[is_end])

    def match(self) -> Chart:
        note = "How well the standing prediction still fits. Under the threshold, it is made again."
        chart, rule = self._chart("Match", "λ-interval metric", note), self._model.settings.update
        chart.y_spans = (1,)
        t, match = (np.append(self._steps[name], self._made[name]) for name in ("t", "match"))
        chart.draw("line", "match", "blue", np.sort(t), match[t.argsort()])
        chart.draw("markers", "new prediction", "orange", self._made["t"], self._made["match"])
        if rule.rule == "lambda":
            chart.level(f"threshold, {rule.threshold:g}", rule.threshold)
        return chart

    def count(self) -> Chart:
        chart = self._chart("Predictions so far", "predictions")
        chart.y_spans, chart.counts = (0, 1), True
        t = np.concatenate([self._t[:1], self._made["t"], self._t[-1:]])
        counts = np.concatenate([[0], self._made["predictions"], self._steps["predictions"][-1:]])
        chart.steps("", "blue", t, np.maximum(counts - self._earlier_predictions, 0))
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
        chart = self._chart("Interval width", time_left_title(unit), note)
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


_FIGURES = (
    ("error", "Error", ".1%", "Of the median, as a share of the life. Lower is better."),
    ("interval_score", "Interval score", ".1%", "The 95% interval's width and misses. Lower is better."),
    ("coverage", "Coverage", ".2f", "How often the 95% interval held the true end."),
    ("alpha_lambda", "α-λ accuracy", ".2f", "How often the median was inside the cone. Higher is better."),
)


def comparison_report(comparison: Comparison, notes: Sequence[str] = ()) -> str:
    scored = [number for number, truth in enumerate(comparison.truths) if truth.failed]
    cones = [_cone(comparison, number) for number in scored[:MOST_RUNS]]
    return page(
        f"Evaluation of {comparison.model.name}",
        table(table_rows(comparison)),
        *(table(rows) for rows in range_tables(comparison)),
        panels(_bars(comparison)),
        paragraphs(footnotes(comparison, notes)),
        heading("Runs"),
        first_few(len(scored)),
        panels(cones),
        paragraphs(endings(comparison)),
    )


def _bars(comparison: Comparison) -> Iterator[str]:
    colours = _colours(comparison)
    for key, title, spec, note in _FIGURES:
        rows = [
            Bar(result.variant.label, figure, format(figure, spec), colours.get(number, "grey"))
            for number, result in enumerate(comparison.results)
            if (figure := getattr(result.mean, key)) is not None
        ]
        if rows:
            yield bars(title, rows, note, full=1.0 if spec == ".2f" else None)


def _cone(comparison: Comparison, run: int) -> str:
    truth, colours = comparison.truths[run], _colours(comparison)
    chart = cone(truth.run.name, truth.run.time_unit, truth.start, truth.end, comparison.criteria.alpha)
    if len(colours) < len(comparison.results):
        chart.note = f"{len(colours)} variants are drawn: the model as it is set, and those of least error."
    for number, colour in colours.items():
        result = comparison.results[number]
        record = result.records[run]
        chart.draw("line", result.variant.label, colour, record.t, record.median, sets_range=False)
    return chart.html()


def _colours(comparison: Comparison) -> dict[int, str]:
    """Give a colour to as many variants as there are colours. The keys are their positions."""
    results = comparison.results
    ranked = sorted(
        range(len(results)), key=lambda k: (not results[k].is_default, results[k].mean.error or 0)
    )
    return dict(zip(sorted(ranked[: len(COLOURS)]), COLOURS, strict=False))
