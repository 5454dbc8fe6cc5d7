"""The figures of `Replay.plot` and `Evaluation.plot`. Matplotlib is imported when one is drawn."""

from collections.abc import Sequence
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

import numpy as np

from pfstream.api.tables import Table, optional
from pfstream.evaluation.comparison import Comparison
from pfstream.evaluation.truth import measured_threshold
from pfstream.model import Model
from pfstream.sample import SECONDS_PER_UNIT
from pfstream.weighted import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, RED, INK, DARK_GREY, GREY = "#1668c7", "#cf3434", "#1b2129", "#5d6875", "#9ba7b5"  # as in the reports
MOST_POINTS = 5000  # A band of more is slow to draw, and looks no different.
MOST_NAMED_RUNS = 8
GAP_STEPS = 100  # A step this many times the usual one is a gap in the log.
_TITLES = {"soc": "State of charge", "voltage": "Voltage (V)", "health": "Health"}


def replay_figure(
    title: str, reading: str | None, model: Model, states: Table, events: Table, end: float | None
) -> "Figure":
    """`reading` is the log's own title for a value, and `end` the true end, if they are known."""
    dynamics, hazard, unit = model.dynamics, model.settings.hazard, model.time_unit
    estimated = [dynamics.watched] if f"{dynamics.watched}_mean" in states else []
    if "health_mean" in states and np.nanmax(states["cycles"]) > 2:
        estimated.append("health")
    is_direct = estimated[:1] == [dynamics.measurement]  # so the readings and the estimate share a panel
    has_range = "range_km_median" in states and bool(np.nansum(states["range_km_median"]))
    count = len(estimated) + 2 - is_direct + has_range
    figure, panels = _figure(count, 1, (9, 1.4 + 1.9 * count), sharex=True)
    figure.suptitle(title, x=0.01, ha="left", fontweight="bold")

    x = _time_axis(panels, _without_wrong_dates(states, events), unit)
    dots: dict[str, Any] = {
        "markersize": 5 if len(x) < 300 else 2.5,
        "markeredgewidth": 0,
        "rasterized": True,
    }
    panels[0].plot(x, states["reading"], ".", color=DARK_GREY, label="reading", **dots)
    panels[0].set_ylabel(
        reading or _title_of("indicator" if model.settings.indicator else dynamics.measurement)
    )
    if (threshold := measured_threshold(model)) is not None:
        panels[0].axhline(
            threshold, color=RED, ls="--", lw=1, label="cut-off" if dynamics.trips else "threshold"
        )
    for axes, name in zip(panels[1 - is_direct :], estimated, strict=False):
        low, mean, high = (states[f"{name}_{key}"] for key in ("low", "mean", "high"))
        _band(axes, x, low, mean, high, "estimate")
        axes.set_ylabel(axes.get_ylabel() or _title_of(name))
        if threshold is None and name == (hazard.on or dynamics.watched):
            axes.axhline(hazard.threshold, color=RED, ls="--", lw=1, label="threshold")
        if name in ("soc", "health"):
            axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")

    lives = _lives(states, end)
    if has_range:
        vehicle = model.settings.vehicle
        truth = _left(np.nancumsum(states["moved_km"]), lives)
        _forecast(panels[-2], x, states, "range_km", truth, vehicle.unit_km)
        panels[-2].set_ylabel(f"Range ({vehicle.units})")
    truth = _left(states["in_use"], lives) + (max(end - states["t"][-1], 0.0) if end else 0.0)
    size, shown_in = _readable(_reach(states, "remaining", truth), unit)
    _forecast(panels[-1], x, states, "remaining", truth, size)
    panels[-1].set_ylabel("Cycles left" if unit == "cycle" else f"Time left ({shown_in})")
    for axes in panels:
        axes.margins(x=0.01)
        _legend_above(axes)
    figure.align_ylabels()
    return figure


def evaluation_figure(comparison: Comparison) -> "Figure":
    results, alpha = comparison.results, comparison.criteria.alpha
    figure, (cone, bars) = _figure(1, 2, (10, max(4.4, 1 + 0.25 * len(results))), width_ratios=(3, 2))
    figure.suptitle(
        f"Evaluation of {PurePath(comparison.model.name).name}", x=0.01, ha="left", fontweight="bold"
    )
    shown = next((result for result in results if result.is_default), results[0])
    edges = [100 * (1 - alpha), 0], [100 * (1 + alpha), 0]
    cone.fill_between([0, 100], *edges, color=GREY, alpha=0.2, lw=0, label=f"within {alpha:.0%} of the truth")
    cone.plot([0, 100], [100, 0], "--", color=INK, lw=1, label="truth")
    runs = [pair for pair in zip(comparison.truths, shown.records, strict=True) if pair[0].failed]
    for number, (truth, record) in enumerate(runs):
        style: dict[str, Any] = {"label": PurePath(truth.run.name).name}
        if len(runs) > MOST_NAMED_RUNS:
            style = {"color": BLUE, "alpha": 0.4, "label": None if number else f"each of {len(runs):,} runs"}
        cone.plot(
            100 * (record.t - truth.start) / truth.life, 100 * record.median / truth.life, lw=1.2, **style
        )
    cone.set(xlim=(0, 100), ylim=(0, 150), xlabel="Time (% of the life)", ylabel="Time left (% of the life)")
    cone.set_title(f"The median that {shown.variant.label} predicted", loc="left", fontsize="medium")
    cone.legend(frameon=False, fontsize="small", loc="upper right")

    errors = [100 * (result.mean.error or 0.0) for result in results]
    colours = [BLUE if result is shown else GREY for result in results]
    drawn = bars.barh([result.variant.label for result in results], errors, 0.6, color=colours)
    labels = ["not scored" if each.mean.error is None else f"{each.mean.error:.1%}" for each in results]
    bars.bar_label(drawn, labels, padding=3, fontsize="small")
    bars.set(
        xlabel="Error (% of the life)",
        xlim=(0, 1.2 * max(errors) or 1),
        ylim=(max(len(errors), 5) - 0.5, -0.5),
    )
    bars.set_title("Lower is better", loc="left", fontsize="medium")
    bars.grid(False, axis="y")
    return figure


def _figure(rows: int, columns: int, size: tuple[float, float], **layout: Any) -> "tuple[Figure, list[Axes]]":
    pyplot = optional("matplotlib.pyplot", "plot", "plot")
    figure, panels = pyplot.subplots(rows, columns, figsize=size, layout="constrained", **layout)
    for axes in panels:
        axes.grid(alpha=0.25)
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    if "inline" in pyplot.get_backend():
        # A notebook draws a cell's value and then every open figure, so this one would come twice.
        figure._repr_html_ = lambda: pyplot.close(figure)
    return figure, list(panels)


def _time_axis(panels: "Sequence[Axes]", t: Array, unit: str) -> Array:
    """Label the shared axis, and return each row's place on it.

    A log of a few rides in a month is nearly all gaps, so those are closed up. So is a clock's restart.
    """
    known = np.flatnonzero(np.isfinite(t))
    steps = np.diff(t[known])
    usual = float(np.median(steps)) if len(steps) else 0.0
    is_gap = steps > GAP_STEPS * usual
    is_gap = (steps < 0) | (is_gap & (steps[is_gap].sum() > np.abs(steps).sum() / 2))
    x, remark = t.copy(), ""
    if is_gap.any():
        x[known], remark = (
            np.append(0.0, np.where(is_gap, usual, steps).cumsum()),
            ", without the gaps (dotted)",
        )
    elif len(steps) and t[known[0]] > 100 * steps.sum():  # such as Unix time
        x, remark = t - t[known[0]], f" from t = {t[known[0]]:,.15g}"
    size, shown_in = _readable(float(np.ptp(x[known])), unit)
    panels[-1].set_xlabel(("Cycle" if unit == "cycle" else f"Time ({shown_in})") + remark)
    for axes in panels if is_gap.any() else ():
        axes.vlines(
            x[known[1:][is_gap]] / size, 0, 1, GREY, "dotted", lw=1, transform=axes.get_xaxis_transform()
        )
    return x / size


def _band(axes: "Axes", x: Array, low: Array, middle: Array, high: Array, label: str) -> None:
    stride = len(x) // MOST_POINTS + 1
    axes.fill_between(
        x[::stride], low[::stride], high[::stride], color=BLUE, alpha=0.2, lw=0, label="95% interval"
    )
    axes.plot(x, middle, color=BLUE, lw=1.4, label=label)


def _forecast(axes: "Axes", x: Array, states: Table, name: str, truth: Array, size: float) -> None:
    low, median, high = (states[f"{name}_{key}"] / size for key in ("low", "median", "high"))
    top = _reach(states, name, truth) / size
    # Beside a known lower bound, an unknown upper one lies beyond the horizon.
    _band(axes, x, low, median, np.fmin(high, 2 * top), "median")
    if np.isfinite(truth).any():
        axes.plot(x, truth / size, "--", color=INK, lw=1, label="truth")
    if np.isnan(low).all():
        axes.text(0.5, 0.5, "No end was predicted.", color=GREY, ha="center", transform=axes.transAxes)
    axes.set_ylim(0, top)


def _reach(states: Table, name: str, truth: Array) -> float:
    """The top of an axis. It leaves out the widest few intervals, which would flatten the rest."""

    def most(values: Array, share: float = 1.0) -> float:
        known = values[values > 0]
        return float(np.quantile(known, share)) if len(known) else 0.0

    low, median, high = (states[f"{name}_{key}"] for key in ("low", "median", "high"))
    usual = max(most(truth), most(median, 0.9), most(low, 0.9))
    return 1.1 * max(usual, min(most(high, 0.95), 2 * usual)) or 1.0


def _lives(states: Table, end: float | None) -> list[slice]:
    """The rows of each life whose end is known. The time in use starts again with each life."""
    is_failed, in_use = states["status"] == "failed", states["in_use"]
    starts = np.append(0, np.flatnonzero(np.diff(in_use) < 0) + 1)
    ends = (np.flatnonzero(is_failed[1:] & ~is_failed[:-1]) + 1).tolist()
    if end is not None and len(rows := np.flatnonzero(states["t"] <= end)):
        ends.append(int(rows[-1]))
    # A life that seems to end twice has the later end, or the one that was given.
    by_start = {int(starts[starts <= row][-1]): row for row in ends}
    return [slice(start, row + 1) for start, row in by_start.items()]


def _left(total: Array, lives: Sequence[slice]) -> Array:
    left = np.full(len(total), np.nan)
    for rows in lives:
        left[rows] = total[rows][-1] - total[rows]
    return left


def _without_wrong_dates(states: Table, events: Table) -> Array:
    t = states["t"].copy()
    is_correction = events["name"] == "time_corrected"
    for row, when in zip(events["row"][is_correction], events["t"][is_correction], strict=True):
        t[(states["row"] < row) & (t > when)] = np.nan
    return t


def _readable(length: float, unit: str) -> tuple[float, str]:
    """The unit to draw in, and its size. Only seconds give way to a larger one."""
    if unit == "s":
        for name, least in ("d", 4), ("h", 3), ("min", 5):
            if length >= least * SECONDS_PER_UNIT[name]:
                return SECONDS_PER_UNIT[name], name
    return 1.0, unit


def _title_of(name: str) -> str:
    return _TITLES.get(name, name.replace("_", " ").capitalize())


def _legend_above(axes: "Axes") -> None:
    axes.legend(
        loc="lower right",
        bbox_to_anchor=(1, 1),
        borderaxespad=0,
        ncols=5,
        frameon=False,
        fontsize="small",
        markerscale=2,
    )
