"""The α-λ plot (Saxena et al. 2010): time left, against a cone that narrows towards the true end."""

from pfstream.evaluation.metrics import Criteria
from pfstream.reports.chart import Chart, time_title

ALPHA = Criteria().alpha


def time_left_title(unit: str) -> str:
    return "cycles left" if unit == "cycle" else f"time left ({unit})"


def cone(title: str, unit: str, start: float, end: float, alpha: float = ALPHA) -> Chart:
    """What is drawn on it should not set its range: one wild early answer would flatten the rest."""
    life = end - start
    chart = Chart(title, time_title(unit), time_left_title(unit), y_spans=(0, 1.5 * life))
    edges = [(1 - alpha) * life, 0], [(1 + alpha) * life, 0]
    chart.draw("band", f"within {100 * alpha:g}% of the truth", "grey", [start, end], *edges)
    chart.draw("dashes", "truth", "grey", [start, end], [life, 0])
    return chart
