"""Charts as inline SVG.

Marks are drawn in a square that stretches to the page, with strokes that do not. Text is placed outside it
by percentages. So one drawing suits a phone, a desktop and paper, and its text keeps its size.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pfstream.weighted import Array
from pfstream.words import exact_moment, moment

MOST_INTERVALS = 6  # More labels than this would not fit across a phone.
LARGEST = 1e100  # A larger value is off every chart, and arithmetic on this one cannot overflow.
_TIME_UNITS = {1.0: "s", 60.0: "min", 3600.0: "h", 86400.0: "days"}
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Axis:
    """An axis with round ticks and short labels."""

    low: float
    high: float
    step: float
    seconds: float | None = None
    """On an axis of seconds, how many make the unit in which it is labelled."""

    @classmethod
    def for_title(cls, title: str, values: Array, margin: float = 0.0, least_step: float = 0.0) -> "Axis":
        """Like `over`, but an axis of seconds takes the largest unit of which it spans several."""
        axis = cls.over(values, margin, least_step)
        if not title.endswith("(s)"):
            return axis
        seconds = max((size for size in _TIME_UNITS if axis.high - axis.low >= 5 * size), default=1.0)
        return replace(cls.over(np.array([axis.low, axis.high]) / seconds), seconds=seconds)

    @classmethod
    def over(cls, values: Array, margin: float = 0.0, least_step: float = 0.0) -> "Axis":
        """Spans the finite values, and `margin` of their range more, though not across zero."""
        known = values[np.abs(values) < LARGEST]
        low, high = (float(known.min()), float(known.max())) if len(known) else (0.0, 1.0)
        if high - low <= max(1e-13 * abs(high), 1 / LARGEST):
            low, high = (low - 0.1 * abs(low), high + 0.1 * abs(high)) if abs(low) > 1 / LARGEST else (0, 1)
        room = margin * (high - low)
        low, high = max(low - room, 0.0) if low >= 0 else low - room, high + room
        rough = max((high - low) / MOST_INTERVALS, least_step)
        power = 10.0 ** math.floor(math.log10(rough))
        return cls(low, high, next(power * n for n in (1, 2, 5, 10) if power * n >= rough * (1 - 1e-9)))

    def share(self, values: Array) -> Array:
        return (values / (self.seconds or 1.0) - self.low) / (self.high - self.low)

    def ticks(self) -> list[tuple[float, str]]:
        """Each tick's share of the way along, and its label."""
        first, last = math.ceil(self.low / self.step - 1e-9), math.floor(self.high / self.step + 1e-9)
        decimals = max(self._exponent - math.floor(math.log10(self.step) + 1e-9), 0)
        return [
            (
                (value - self.low) / (self.high - self.low),
                f"{(value - self._origin) / 10.0**self._exponent:,.{decimals}f}".replace("-", "\u2212"),
            )
            for value in (count * self.step for count in range(first, last + 1))
        ]

    def titled(self, title: str) -> str:
        """Add the factor and the origin that were taken out of the labels."""
        factor = f" \u00d710{str(self._exponent).translate(_SUPERSCRIPTS)}" if self._exponent else ""
        origin = f"{self._origin:,.15g}"
        if self.seconds:
            title = f"{title.removesuffix('(s)')}({_TIME_UNITS[self.seconds]})"
            # A moment is rounded to the minute, which is too coarse for an axis with shorter steps.
            say = moment if self.step * self.seconds >= 60 else exact_moment
            origin = say(self._origin * self.seconds)
        return title + factor + (f", from {origin}" if self._origin else "")

    @property
    def _origin(self) -> float:
        """What is subtracted from the labels of an axis far from zero, such as Unix time."""
        is_far = abs(self.low) > 1000 * self.step
        return math.ceil(self.low / self.step - 1e-9) * self.step if is_far else 0.0

    @property
    def _exponent(self) -> int:
        largest = max(abs(self.low - self._origin), abs(self.high - self._origin))
        return 0 if 2e-3 <= largest < 1e5 else 3 * math.floor(math.log10(largest) / 3)


SIDE, MOST_POINTS = 1000, 500  # A chart is about 500 pixels wide, so finer detail would not show.
COLOURS = ("blue", "orange", "green", "purple", "teal", "pink", "olive", "red")

Shape = Literal["line", "dashes", "dots", "markers", "band"]


class _Mark(NamedTuple):
    shape: Shape
    label: str
    colour: str
    x: Array
    ys: list[Array]
    sets_range: bool


@dataclass
class Chart:
    title: str
    x_title: str
    y_title: str
    note: str = ""
    x_spans: Sequence[float] = ()
    y_spans: Sequence[float] = ()
    """Values that the axis must reach, whatever is drawn."""
    counts: bool = False
    _marks: list[_Mark] = field(default_factory=list)

    def draw(
        self, shape: Shape, label: str, colour: str, x: ArrayLike, *ys: ArrayLike, sets_range: bool = True
    ) -> None:
        """A band takes two `ys`. A value that is not finite leaves a gap."""
        along, *heights = np.broadcast_arrays(*(np.asarray(each, float) for each in (x, *ys)))
        rows = thinned(heights[-1])
        if shape == "dots" and len(rows) < len(along):  # peaks alone would make a cloud look hollow
            peaks = rows[np.argsort(np.nan_to_num(np.abs(heights[0][rows])))[-10:]]
            rows = np.union1d(np.linspace(0, len(along) - 1, MOST_POINTS, dtype=int), peaks)
        self._marks.append(_Mark(shape, label, colour, along[rows], [y[rows] for y in heights], sets_range))

    def steps(self, label: str, colour: str, x: ArrayLike, y: ArrayLike) -> None:
        """Each `y` holds until the next `x`."""
        self.draw("line", label, colour, np.repeat(x, 2)[1:], np.repeat(y, 2)[:-1])

    def level(self, label: str, y: float, colour: str = "red") -> None:
        self.draw("dashes", label, colour, [-LARGEST, LARGEST], y)

    def html(self) -> str:
        ranged = [mark for mark in self._marks if mark.sets_range]
        across = Axis.for_title(self.x_title, np.concatenate([self.x_spans, *(mark.x for mark in ranged)]))
        heights = np.concatenate([self.y_spans, *(y for mark in ranged for y in mark.ys)])
        up = Axis.for_title(self.y_title, heights, margin=0.04, least_step=float(self.counts))
        drawn = [(mark, path) for mark in self._marks if (path := _path(mark, across, up))]
        if not any(np.abs(mark.x).min() < LARGEST for mark, _ in drawn):
            return _figure(self.title, '<p class="empty">Nothing to draw.</p>', self.note)
        paths = "".join(f'<path class="{mark.shape} {mark.colour}" d="{path}"/>' for mark, path in drawn)
        keys = {mark.label: f"{mark.shape} {mark.colour}" for mark, _ in drawn if mark.label}
        legend = "".join(f'<li><i class="{style}"></i>{escape(label)}</li>' for label, style in keys.items())
        body = (
            f'<p class="axis">{escape(up.titled(self.y_title))}</p><div class="plot">'
            f'<svg role="img" aria-label="{escape(self.title)}">{"".join(_grid(across, up))}'
            f'<svg viewBox="0 0 {SIDE} {SIDE}" preserveAspectRatio="none">{paths}</svg></svg></div>'
            f'<p class="axis across">{escape(across.titled(self.x_title))}</p><ul>{legend}</ul>'
        )
        return _figure(self.title, body, self.note)


class Bar(NamedTuple):
    label: str
    value: float
    text: str
    colour: str = "blue"


def bars(title: str, rows: Sequence[Bar], note: str = "", full: float | None = None) -> str:
    full = full or max((row.value for row in rows), default=0.0) or 1.0
    body = "".join(
        f'<span>{escape(row.label)}</span><svg aria-hidden="true"><rect class="{row.colour}" rx="2" '
        f'height="100%" width="{max(row.value, 0) / full:.1%}"/></svg><b>{escape(row.text)}</b>'
        for row in rows
    )
    return _figure(title, f'<div class="bars">{body}</div>', note)


def thinned(y: Array) -> NDArray[np.intp]:
    """The rows to draw: the ends, and the lowest and highest of each stretch, so that no peak is lost."""
    if len(y) <= MOST_POINTS:
        return np.arange(len(y))
    rows, is_gap = [0, len(y) - 1], np.isnan(y)
    lows, highs = np.where(is_gap, np.inf, y), np.where(is_gap, -np.inf, y)
    for start, stop in pairwise(np.linspace(0, len(y), MOST_POINTS // 2, dtype=int).tolist()):
        rows += [start + int(lows[start:stop].argmin()), start + int(highs[start:stop].argmax())]
    return np.unique(rows)


def time_title(unit: str) -> str:
    return "cycle" if unit == "cycle" else f"time ({unit})"


def _figure(title: str, body: str, note: str) -> str:
    said = f'<p class="note">{escape(note)}</p>' if note else ""
    return f"<figure><figcaption>{escape(title)}</figcaption>{body}{said}</figure>"


def _grid(across: Axis, up: Axis) -> Iterator[str]:
    for share, label in across.ticks():
        x = f"{share:.2%}"
        yield f'<line x1="{x}" x2="{x}" y2="100%"/><text x="{x}" y="100%" dy="16">{label}</text>'
    for share, label in up.ticks():
        y = f"{1 - share:.2%}"
        yield f'<line x2="100%" y1="{y}" y2="{y}"/><text class="up" x="-6" y="{y}" dy="4">{label}</text>'


def _path(mark: _Mark, across: Axis, up: Axis) -> str:
    def placed(shares: Array) -> list[int]:
        """Clip far outside the square, so that a line leaves it at about the right slope."""
        return list(np.rint(SIDE * np.clip(np.nan_to_num(shares), -9, 10)).astype(int))

    x, ys = placed(across.share(mark.x)), [placed(1 - up.share(y)) for y in mark.ys]
    known = np.flatnonzero(np.isfinite([mark.x, *mark.ys]).all(axis=0))
    if mark.shape in ("dots", "markers"):
        return "".join(f"M{x[row]} {ys[0][row]}h.01" for row in known)
    breaks = np.flatnonzero((np.diff(known) > 1) | (np.diff(mark.x[known]) < 0)) + 1
    pieces = []
    for rows in np.split(known, breaks) if len(known) else []:
        points = [f"{x[row]} {ys[0][row]}" for row in rows]
        back = [f"{x[row]} {y[row]}" for y in ys[1:] for row in rows[::-1]]
        pieces.append(f"M{' '.join(points + back)}{'z' if back else 'h.01'}")
    return "".join(pieces)
