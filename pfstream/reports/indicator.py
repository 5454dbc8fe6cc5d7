"""The report of `indicator`: how the features rank, and each run's indicator."""

from collections.abc import Sequence

from pfstream.fitting.indicator import LearntIndicator
from pfstream.model import Model
from pfstream.reports.chart import COLOURS, Bar, Chart, bars, time_title
from pfstream.reports.page import heading, page, panels, paragraphs, table

# Red is the threshold's.
_RUN_COLOURS = COLOURS[:-1]


def indicator_report(model: Model, learnt: LearntIndicator, said: Sequence[str]) -> str:
    scores = [
        Bar(rank.name, rank.score, f"{rank.score:.2f}", "blue" if rank.kept else "grey")
        for rank in learnt.ranking
    ]
    note = f"The blue features are kept. The indicator holds {learnt.explained:.0%} of their variance."
    terms = learnt.model["indicator"]["terms"]
    rows = [
        (name, *(f"{figure:.2f}" for figure in figures), f"{terms[name]['weight']:.2f}" if kept else "")
        for name, *figures, kept in learnt.ranking
    ]
    return page(
        f"Indicator of {model.name}",
        panels([bars("Feature ranking", scores, note, full=1.0), _traces(model, learnt).html()]),
        paragraphs(said),
        heading("Features"),
        table([("feature", "monotonicity", "trendability", "score", "weight"), *rows]),
    )


def _traces(model: Model, learnt: LearntIndicator) -> Chart:
    chart = Chart("The indicator over each run", time_title(model.time_unit), "indicator")
    if len(learnt.traces) > len(_RUN_COLOURS):
        chart.note = f"The first {len(_RUN_COLOURS)} of {len(learnt.traces):,} runs are drawn."
    for trace, colour in zip(learnt.traces, _RUN_COLOURS, strict=False):
        chart.draw("line", trace.name, colour, trace.t, trace.value)
    chart.level("wear begins", model.settings.parameters["onset_level"], "grey")
    chart.level("threshold", model.settings.hazard.threshold)
    return chart
