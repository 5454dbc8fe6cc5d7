"""The report of `evaluate`: the table, its figures as bars, and each run's α-λ plot."""

from collections.abc import Iterator, Sequence

from pfstream.evaluation import output
from pfstream.evaluation.comparison import Comparison
from pfstream.reports.chart import COLOURS, Bar, bars
from pfstream.reports.cone import cone
from pfstream.reports.page import first_few, heading, page, panels, paragraphs, table

MOST_RUNS = 12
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
        table(output.rows(comparison)),
        panels(_bars(comparison)),
        paragraphs(output.footnotes(comparison, notes)),
        heading("Runs"),
        first_few(len(scored), MOST_RUNS),
        panels(cones),
        paragraphs(output.endings(comparison)),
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
    """For as many variants as can be told apart, by their positions."""
    results = comparison.results
    ranked = sorted(
        range(len(results)), key=lambda k: (not results[k].is_default, results[k].mean.error or 0)
    )
    return dict(zip(sorted(ranked[: len(COLOURS)]), COLOURS, strict=False))
