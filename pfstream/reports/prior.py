"""The report of `prior`: each parameter before and after the test, and the lives that the result implies."""

from collections.abc import Iterator, Sequence

import numpy as np

from pfstream.fitting.lifetime_prior import Refined
from pfstream.ingest.lifetimes import Lifetimes
from pfstream.reports.chart import Chart, time_title
from pfstream.reports.page import heading, page, panels, paragraphs, transcript
from pfstream.weighted import Array

DRAWS, BINS = 40_000, 24


def prior_report(test: Lifetimes, refined: Refined, time_unit: str, said: Sequence[str]) -> str:
    """`said` is the result in words, with a first line that describes the test."""
    charts = [_survival(test, refined, time_unit), *_parameters(refined)]
    figures = panels(chart.html() for chart in charts)
    return page(
        f"Prior from {test.name}", paragraphs(said[:1]), figures, heading("Details"), transcript(said[1:])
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
            chart.note = f"It is fixed at {start.low[index]:.5g}."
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
