"""The report of `indicator`."""

from collections.abc import Sequence

from pfstream.fitting.indicators.learnt import Learnt, Listing
from pfstream.model import Model
from pfstream.reports.chart import COLOURS, Bar, Chart, bars, time_title
from pfstream.reports.page import heading, page, panels, paragraphs, table

_RUN_COLOURS = COLOURS[:-1]  # Red is kept for the threshold.


def indicator_report(model: Model, learnt: Learnt, summary: Sequence[str]) -> str:
    charts, kept = [_curves(model, learnt).html()], learnt.model["indicator"]["terms"]
    if learnt.importance:
        scores = [
            Bar(name, score, f"{score:.2f}", "blue" if name in kept else "grey")
            for name, score in learnt.importance.items()
        ]
        charts.insert(0, bars("Feature ranking", scores, "The blue features are kept.", full=1.0))
    return page(
        f"Indicator of {model.name}",
        panels(charts),
        paragraphs(summary),
        *_section("Methods", learnt.scores),
        *_section("Features", learnt.sensors),
    )


def _section(title: str, listing: Listing) -> list[str]:
    return (
        [heading(title), table(listing.rows), paragraphs(listing.note.splitlines())] if listing.rows else []
    )


def _curves(model: Model, learnt: Learnt) -> Chart:
    name = model.settings.parameters.get("feature", "indicator")
    chart = Chart(
        "The feature so far" if model.kind == "rig" else "The indicator over each run",
        time_title(model.time_unit),
        name,
    )
    if len(learnt.curves) > len(_RUN_COLOURS):
        chart.note = f"The first {len(_RUN_COLOURS)} of {len(learnt.curves):,} runs are drawn."
    for curve, colour in zip(learnt.curves, _RUN_COLOURS, strict=False):
        chart.draw("line", curve.name, colour, curve.t, curve.value)
    *earlier, last = learnt.levels.items()
    for label, level in earlier:
        chart.level(label, level, "grey")
    chart.level(*last)
    return chart
