"""The reports of `fit` and `prior`."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pfstream.dynamics.battery.model import Battery
from pfstream.dynamics.battery.pola import BatteryPola
from pfstream.errors import SampleRefused
from pfstream.evaluation.scoring import samples_of, without_predictions
from pfstream.evaluation.truth import measured_threshold
from pfstream.fitting.lifetimes.prior import Refined
from pfstream.fitting.outcome import Life
from pfstream.ingest.lifetimes import Lifetimes
from pfstream.ingest.logs import Run
from pfstream.model import Model
from pfstream.reports.chart import Chart, time_title
from pfstream.reports.page import MOST_RUNS, first_few, heading, page, panels, paragraphs, table, transcript
from pfstream.tracker import Tracker
from pfstream.tracker.results import Step
from pfstream.weighted import Array
from pfstream.words import figure

UNITS = 200  # Simulated units. This puts five in each tail of the 95% band.
_RANKS = [UNITS // 40, UNITS // 2, UNITS - 1 - UNITS // 40]


class Followed(NamedTuple):
    """How well a model follows a log, both with its tracker and by its equations alone."""

    t: Array
    reading: Array
    expected: Array
    """What the tracker expected just before it saw the reading."""
    low: Array
    median: Array
    high: Array
    """Quantiles of units that start as the tracker did and get the log's inputs, but are never corrected."""


def follow(model: Model, run: Run) -> Followed:
    dynamics, rng = model.dynamics, np.random.default_rng(0)
    rows, before, units = [], None, None
    for step in _steps(model, run):
        if before and before.belief:
            x, weights, u, dt = before.belief.particles, before.belief.weights, step.inputs, step.t - before.t
            if units is None:
                units = x[:, rng.choice(len(weights), UNITS, p=weights / weights.sum())]
            with np.errstate(all="ignore"):  # units that are long past failure may run away
                units = dynamics.advance(units, u, dt, rng.standard_normal((dynamics.noises, UNITS)))
                ahead = dynamics.advance(x, u, dt, np.zeros((dynamics.noises, len(weights))))
                expected = float(weights @ dynamics.observe(ahead, u))
                spread = np.sort(dynamics.observe(units, u))[_RANKS]
            rows.append((step.t, step.reading, expected, *spread))
        else:
            rows.append((step.t, step.reading, *[math.nan] * 4))
        before = step
    return Followed(*np.reshape(rows, (-1, len(Followed._fields))).T)


def _steps(model: Model, run: Run) -> Iterator[Step]:
    tracker = Tracker(without_predictions(model))
    for sample in samples_of(run):
        try:
            step = tracker.step(sample)
        except SampleRefused:
            continue
        if not step.is_deferred:
            yield step


def fit_report(model: Model, lives: Sequence[Life], notes: Sequence[str]) -> str:
    constants = [
        (name, figure(value, 5))
        for name, value in model.settings.parameters.items()
        if isinstance(value, int | float)
    ]
    return page(
        f"Fit of {model.name}",
        paragraphs(
            [
                f"Kind: {model.kind}. {model.settings.description.rstrip('.')}.",
                "These are the logs that it was fitted to; pfstream evaluate judges it on others.",
            ]
        ),
        paragraphs(notes),
        panels(chart.html() for chart in _battery_curves(model)),
        *(part for life in lives[:MOST_RUNS] for part in (heading(life.run.name), _run(model, life))),
        first_few(len(lives)),
        heading("Outcomes and constants"),
        paragraphs(map(str, lives)),
        table([("parameter", "value"), *constants]),
    )


def _run(model: Model, life: Life) -> str:
    seen, measured, across = follow(model, life.run), model.dynamics.measurement, time_title(model.time_unit)
    note = "The model runs on from the first reading with the log's inputs, and sees no other reading."
    fit = Chart("Fit", across, measured, note)
    fit.draw("band", "95% of such units", "blue", seen.t, seen.low, seen.high, sets_range=False)
    fit.draw("line", "the model's median", "blue", seen.t, seen.median, sets_range=False)
    fit.draw("dots", "readings", "orange", seen.t, seen.reading)
    if (threshold := measured_threshold(model)) is not None:
        fit.level("threshold", threshold)

    errors = seen.reading - seen.expected
    note = "Each reading, less what the tracker expected just before it."
    if len(known := errors[np.isfinite(errors)]):
        note += f" Mean {known.mean():.2g}, RMS {np.sqrt(np.mean(known**2)):.3g}."
    residuals = Chart("Residuals", across, measured, note, x_spans=seen.t[:1].tolist())
    residuals.draw("dots", "", "blue", seen.t, errors)
    residuals.level("", 0.0, "grey")
    return panels([fit.html(), residuals.html()])


def _battery_curves(model: Model) -> Iterator[Chart]:
    pack, soc = model.dynamics, np.linspace(0.0, 1.0, 201)
    voltage = Chart("Open-circuit voltage", "state of charge", "V")
    if isinstance(pack, BatteryPola):
        voltage.draw("line", "", "blue", soc, pack.open_circuit(soc))
        yield voltage
    elif isinstance(pack, Battery):
        ocv, r0, r1, r2, sd = pack.curves(soc)
        voltage.draw("band", "± 2 sd", "blue", soc, ocv - 2 * sd, ocv + 2 * sd)
        voltage.draw("line", "fitted", "blue", soc, ocv)
        resistance = Chart(
            "Resistance", "state of charge", f"mΩ at {pack.temperature_c:.0f} °C", y_spans=(0,)
        )
        resistance.draw("line", "series", "blue", soc, 1000 * r0)
        resistance.draw("line", f"{pack.fast_s:.3g} s branch", "orange", soc, 1000 * r1)
        resistance.draw("line", f"{pack.slow_s:.3g} s branch", "green", soc, 1000 * r2)
        yield from (voltage, resistance)


DRAWS, BINS = 40_000, 24  # The refined prior has 1,000 points, so finer bins would be ragged.


def prior_report(test: Lifetimes, refined: Refined, time_unit: str, summary: Sequence[str]) -> str:
    """`summary` has the printed lines, with a first line that describes the test."""
    charts = [_survival(test, refined, time_unit), *_parameters(refined)]
    figures = panels(chart.html() for chart in charts)
    return page(
        f"Prior from {test.name}",
        paragraphs(summary[:1]),
        figures,
        heading("Details"),
        transcript(summary[1:]),
    )


def kaplan_meier(test: Lifetimes) -> tuple[Array, Array]:
    """Times from 0, and the share that outlives each. A survivor counts for as long as it was watched."""
    times, group = np.unique(test.times, return_inverse=True)
    at_risk = np.cumsum(np.bincount(group, test.counts)[::-1])[::-1]
    failures = np.bincount(group, test.counts * test.failed)
    return np.append(0.0, times), np.append(1.0, np.cumprod(1 - failures / np.maximum(at_risk, 1)))


def _survival(test: Lifetimes, refined: Refined, time_unit: str) -> Chart:
    chart = Chart("Survival in the test", time_title(time_unit), "% still working", y_spans=(0, 100))
    times, surviving = kaplan_meier(test)
    chart.steps("the test (Kaplan-Meier)", "grey", times, 100 * surviving)
    grid = np.linspace(0.0, 1.15 * times[-1], 200)
    failed = np.sort(refined.lives).searchsorted(grid) / len(refined.lives)
    chart.draw("line", "the refined model", "blue", grid, 100 * (1 - failed))
    return chart


def _parameters(refined: Refined) -> Iterator[Chart]:
    start = refined.start
    before = start.values(np.random.default_rng(0).standard_normal((DRAWS, len(start.names))))
    after = np.array(refined.model["parameters"]["prior"]["points"])
    for index, name in enumerate(start.names):
        chart = Chart(f"Prior of {name}", name, "density, as a share of its peak", y_spans=(0, 1))
        if start.low[index] == start.high[index]:
            chart.note = f"It is fixed at {figure(start.low[index], 5)}."
        else:
            _histogram(chart, "before", "orange", before[:, index])
            _histogram(chart, "after, for the next unit", "blue", after[:, index])
        yield chart


def _histogram(chart: Chart, label: str, colour: str, draws: Array) -> None:
    low, high = np.quantile(draws, [0.002, 0.998])
    edges = np.linspace(low, high, BINS + 1)
    counts = np.histogram(draws, edges)[0]
    x, y = np.repeat(edges, 2), np.pad(np.repeat(counts / counts.max(), 2), 1)
    chart.draw("band", "", colour, x, 0.0, y)
    chart.draw("line", label, colour, x, y)
