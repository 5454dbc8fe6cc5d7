"""What a replay gathers, in constant memory, for its printed summary and for its HTML report."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

from pfstream.errors import InputError
from pfstream.ingest.logs import Skipped
from pfstream.ingest.options import parse_number
from pfstream.model import Model
from pfstream.prognosis.distribution import Summary
from pfstream.prognosis.prediction import Prediction
from pfstream.sample import SECONDS_PER_UNIT
from pfstream.tracker.results import Event, Step
from pfstream.words import counted, duration, figure, moment

_MOST_ROWS = 12  # A table then takes half of a screen.

# The spreads in a battery's state: the field, its label, and its unit.
_BATTERY_SPREADS = (
    ("range_km", "Range left", "km"),
    ("energy_wh", "Energy left", "Wh"),
    ("to_full", "Time to full", "s"),
)

Item = TypeVar("Item")


class _EveryNth(Generic[Item]):
    """Keeps every nth item and the last, and doubles n as they accumulate, so that a table spans the log."""

    def __init__(self) -> None:
        self.count, self._stride = 0, 1
        self._kept: list[Item] = []
        self._last: list[Item] = []

    def add(self, item: Item) -> None:
        if self.count % self._stride == 0:
            self._kept.append(item)
            if len(self._kept) > _MOST_ROWS:
                self._kept, self._stride = self._kept[::2], 2 * self._stride
        self.count, self._last = self.count + 1, [item]

    @property
    def shown(self) -> list[Item]:
        return self._kept + [item for item in self._last if item is not self._kept[-1]]


class SkippedRows:
    def __init__(self, place: str = "line") -> None:
        self._place, self.noun = place, "row" if place == "line" else place
        self._counts: Counter[str] = Counter()
        self._first: dict[str, Skipped] = {}

    def add(self, row: Skipped) -> None:
        self._counts[row.reason] += 1
        self._first.setdefault(row.reason, row)

    def lines(self) -> Iterator[str]:
        if self._counts:
            yield f"{counted(self._counts.total(), self.noun)} skipped:"
        for reason, count in self._counts.most_common():
            first = self._first[reason]
            yield f"  {count:,} {_plain(reason)}, first on {self._place} {first.line}: {first.message}"


class ReplaySummary:
    def __init__(self, log_name: str, model: Model, place: str = "line") -> None:
        self._log_name, self._model = log_name, model
        self._event = _plain(model.dynamics.event)
        self._ends: tuple[Step, Step] | None = None
        self._failed_at: float | None = None
        self._reasons: Counter[str] = Counter()
        self._made = _EveryNth[Prediction]()
        self._discharges = _EveryNth[tuple[int, Event, float]]()
        self._delivered: dict[str, float] = {}
        self._ridden_km = 0.0
        self._events: Counter[tuple[str, str | None]] = Counter()
        self._first_events: dict[tuple[str, str | None], str] = {}
        self._advised_age = math.inf
        self._due_at: float | None = None
        self.skipped = SkippedRows(place)

    def add(self, outcome: Step | Skipped) -> None:
        if isinstance(outcome, Skipped):
            self.skipped.add(outcome)
            return
        self._ends = (self._ends[0] if self._ends else outcome, outcome)
        self._ridden_km += outcome.moved_km
        if outcome.status != "failed":
            self._failed_at = None
        elif self._failed_at is None:
            self._failed_at = outcome.t
        if outcome.predicted and outcome.prediction:
            self._made.add(outcome.prediction)
            self._reasons[outcome.prediction.reason] += 1
        for event in outcome.events:
            if event.name == "discharge_ended":
                self._add_discharge(event, outcome)
                continue
            key = (event.name, event.alert)
            self._events[key] += 1
            self._first_events.setdefault(key, f"at {self._time(outcome.t)}: {event.message}")
        if self._due_at is None:
            self._follow_advice(outcome)

    def _follow_advice(self, step: Step) -> None:
        """Advice falls due when its time comes before a later sample has moved it."""
        if step.age < self._advised_age:
            advice = None if step.status == "failed" else step.maintenance
            when = advice.replace_at if advice else None
            self._advised_age = math.inf if when is None else step.age + (when - step.t)
        if step.age >= self._advised_age:
            self._due_at = step.t - (step.age - self._advised_age)

    def _add_discharge(self, event: Event, step: Step) -> None:
        health = step.estimate["health"].mean if step.estimate else math.nan
        self._discharges.add((self._discharges.count + 1, event, health))
        self._delivered = {name: self._delivered.get(name, 0.0) + x for name, x in event.figures.items()}

    def lines(self, with_battery: bool = True) -> Iterator[str]:
        """A report lays out `battery_lines` and `discharge_table` itself, so it asks for the rest."""
        if self._ends:
            first, last = self._ends
            yield (
                f"{self._log_name}: {counted(last.samples, 'sample')} from {self._time(first.t)} "
                f"to {self._time(last.t)}, on the model {self._model.name}."
            )
            yield ""
            yield self._time_left(last)
            yield from self._estimates(last)
            yield from self._maintenance(last)
            yield from self._alerts(last)
            yield ""
            if with_battery and last.pack:
                yield from (*self.battery_lines(), *_aligned(self.discharge_table()), "")
            yield from self._predictions()
        if self._events:
            yield "Events:"
        for key, count in self._events.items():
            times = f", {count:,} times, first" if count > 1 else ""
            yield f"  {_plain(key[0])}{times} {self._first_events[key]}"
        yield from list(self.skipped.lines()) or [f"No {self.skipped.noun}s skipped."]

    def battery_lines(self) -> Iterator[str]:
        if not self._ends or (last := self._ends[1]).cycles is None:
            return
        if last.wh_per_km is not None:
            vehicle = self._model.settings.vehicle
            use = f"{figure(last.wh_per_km * vehicle.unit_km)} Wh/{vehicle.units.removesuffix('s')}"
            yield f"Distance covered: {self._span(self._ridden_km, 'km')}. Expected consumption: {use}."
        for name, label, unit in _BATTERY_SPREADS:
            if (spread := getattr(last, name)) and spread.median:
                yield f"{label}: {self._about(spread, unit)}."
        if health := last.estimate.get("health"):
            yield (
                f"Health: {health.mean:.1%} of the rated capacity ({health.low:.1%} to {health.high:.1%}), "
                f"after {figure(last.cycles)} equivalent full cycles."
            )
        left = self._about(last.life_cycles, "cycle") if last.life_cycles else "not known until a trend shows"
        yield f"Life left to {100 * self._model.settings.health.end_of_life:g}% health: {left}."
        if count := self._discharges.count:
            ah, wh, seconds = (self._delivered[name] for name in ("charge_ah", "energy_wh", "duration_s"))
            shown = len(self._discharges.shown)
            yield (
                f"{counted(count, 'discharge')} gave {figure(ah)} Ah and {figure(wh)} Wh "
                f"in {self._span(seconds)} of use{f', {shown} shown' * (shown < count)}."
            )

    def discharge_table(self) -> list[tuple[str, ...]]:
        """The headings and the rows, or nothing if no discharge has ended."""
        rows: list[tuple[str, ...]] = []
        for number, event, health in self._discharges.shown:
            ah, wh, seconds = (event.figures[name] for name in ("charge_ah", "energy_wh", "duration_s"))
            figures = _four_digits(ah), _four_digits(wh), self._span(seconds), f"{health:.1%}"
            rows.append((str(number), self._time(event.t), *figures))
        return [("no.", "ended at", "Ah", "Wh", "in use", "health"), *rows] if rows else []

    def _about(self, spread: Summary, unit: str) -> str:
        low, median, high = (
            "beyond the horizon" if x is None else self._span(x, unit)
            for x in (spread.low, spread.median, spread.high)
        )
        if low == high:
            return median
        return f"{'' if spread.median is None else 'about '}{median} (95% interval {low} to {high})"

    def _time_left(self, last: Step) -> str:
        left = last.remaining
        if self._failed_at is not None:
            return f"No time left: {self._event} was reached at {self._time(self._failed_at)}."
        if last.misread:
            return f"No prediction: {'. Also, '.join(each.message for each in last.misread)}."
        if left is None:
            return f"No prediction: the log ends while the tracker is still {last.status}."
        if last.trend is False and left.low is not None:
            return f"No trend yet. From its age alone, 97.5% sure of at least {self._span(left.low)} more."
        if left.low is None:
            return f"No {self._event} in sight: it lies beyond the prediction's horizon."
        if left.median is None:
            likely = "probably more than the prediction's horizon"
        else:
            likely = f"about {self._span(left.median)}"
        if left.high is None:
            return f"Time left to {self._event}: {likely}; 97.5% sure of at least {self._span(left.low)}."
        interval = f"between {self._span(left.low)} and {self._span(left.high)}"
        return f"Time left to {self._event}: {likely}; 95% sure that it is {interval}."

    def _estimates(self, last: Step) -> Iterator[str]:
        for name, estimate in last.estimate.items():
            mean, low, high = (figure(x, 4) for x in (estimate.mean, estimate.low, estimate.high))
            yield f"  {name}: {mean} ({low} to {high})"
        if last.features:
            behind = ", ".join(f"{name} {figure(value, 4)}" for name, value in last.features.items())
            yield f"  indicator: {figure(last.reading or 0.0, 4)}, from {behind}"
        if len(last.drivers) > 1:
            yield "  moved most by " + ", ".join(
                f"{name} ({part:+.2g})" for name, part in last.drivers.items()
            )

    def _maintenance(self, last: Step) -> Iterator[str]:
        if (advice := last.maintenance) is None:
            return
        # Nobody budgets by the second.
        unit = self._model.time_unit
        per, times = ("per h", SECONDS_PER_UNIT["h"]) if unit == "s" else (f"per {unit}", 1.0)
        if self._due_at is not None:
            yield f"Maintenance: replacement first fell due at {self._time(self._due_at)}."
        elif last.status == "failed":
            yield f"Maintenance: no replacement fell due before the {self._event}."
        if last.status == "failed":
            return
        if advice.action == "wait":
            yield "Maintenance: no replacement pays within the prediction's horizon."
        elif advice.action == "run_to_failure":
            cost = f", at a cost of {figure(advice.cost_rate * times)} {per}" if advice.cost_rate else ""
            yield f"Maintenance: running to {self._event} is cheapest{cost}."
        else:
            unplanned = advice.run_to_failure_cost_rate
            against = (
                f", against {figure(unplanned * times)} for running to {self._event}" if unplanned else ""
            )
            yield (
                f"Maintenance: replace at {self._time(advice.replace_at)}, with a {advice.risk:.1%} risk of "
                f"{self._event} first. That costs {figure((advice.cost_rate or 0.0) * times)} {per}{against}."
            )

    def _alerts(self, last: Step) -> Iterator[str]:
        for name, (within, probability, on) in last.alerts.items():
            risk = "not yet known" if probability is None else f"{probability:.1%}"
            span = "before the plan is done"
            if within:
                span = f"within {self._span(within)}"
            elif km := self._model.settings.alerts[name].within_km:
                span = f"within {self._span(km, 'km')}"
            elif probability is None and not (last.plan and last.plan.status == "following"):
                yield f"Alert {name} is off: there is no plan."
                continue
            state = "ON" if on else "off"
            yield f"Alert {name} is {state}: the probability of {self._event} {span} is {risk}."

    def _predictions(self) -> Iterator[str]:
        if not (shown := self._made.shown):
            return
        total = self._reasons.total()
        reasons = ", ".join(f"{count:,} {_plain(reason)}" for reason, count in self._reasons.most_common())
        yield f"{counted(total, 'prediction')} ({reasons}){f', {len(shown)} shown' * (len(shown) < total)}:"
        table = [("no.", "made at", f"{self._event} at", "95% interval", "reason")]
        # Minutes are only clutter in a prediction that looks days ahead.
        is_far = any((p.time.low or p.t) - p.t > SECONDS_PER_UNIT["d"] for p in shown)
        for p in shown:
            made, median, low, high = (
                self._time(t, is_far) for t in (p.t, p.time.median, p.time.low, p.time.high)
            )
            when = (made, median, "" if p.time.low is None else f"{low} to {high}")
            if p.is_bound:
                when = (made, "no trend", f"after {low}")
            table.append((str(p.number), *when, p.cause if p.mismatch else _plain(p.reason)))
        for figures, row in zip(_aligned([row[:-1] for row in table]), table, strict=True):
            yield f"{figures}   {row[-1]}"
        yield ""

    def _time(self, t: float | None, to_the_hour: bool = False) -> str:
        """A time on the log's own clock."""
        return "beyond horizon" if t is None else moment(t, self._model.time_unit, to_the_hour)

    def _span(self, length: float, unit: str | None = None) -> str:
        unit = unit or self._model.time_unit
        if unit == "km":
            vehicle = self._model.settings.vehicle
            return f"{figure(length / vehicle.unit_km)} {vehicle.units}"
        return duration(length, unit)


def _aligned(table: Sequence[Sequence[str]]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    for row in table:
        yield "  " + "   ".join(map(str.rjust, row, widths))


def _four_digits(number: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 999.5 else f"{number:#.4g}"


def _plain(name: str) -> str:
    return name.replace("_", " ")


class ReplayReport:
    """Gathers a replay for `--report`. Only a replay that asks for one imports the report's code."""

    def __init__(self, log_name: str, model: Model, end: str | None) -> None:
        from pfstream.evaluation.truth import LAST_ROW
        from pfstream.reports.replay_history import ReplayHistory

        self._name, self._model = log_name, model
        self._ends_with_log = end == LAST_ROW
        self._end = None if end is None or self._ends_with_log else parse_number(end)
        if self._end is not None and not math.isfinite(self._end):
            cure = f"give a number on the log's clock ({model.time_unit}), or `last`"
            raise InputError(f"--end {end}: not a time; {cure}")
        self._history = ReplayHistory(math.inf if self._ends_with_log else self._end)

    def add(self, outcome: Step) -> None:
        if self._end is not None and self._history.last is None and self._end <= outcome.t:
            raise InputError(
                f"--end {self._end:.15g}: not after {self._name} starts; give a time above {outcome.t:.15g}"
            )
        self._history.add(outcome)

    def true_end(self) -> float | None:
        """As it was stated, or else as the log shows it."""
        from pfstream.reports.predictions import found_end

        if (stated := self._stated_end()) is not None:
            return stated
        found = found_end(self._model, self._history.run)
        return found[0] if found else None

    def _stated_end(self) -> float | None:
        return self._history.last.t if self._ends_with_log and self._history.last else self._end

    def html(self, summary: ReplaySummary) -> str:
        from pfstream.reports.predictions import replay_report

        text = (
            list(summary.lines(with_battery=False)),
            list(summary.battery_lines()),
            summary.discharge_table(),
        )
        return replay_report(self._name, self._model, self._history, self._stated_end(), *text)
