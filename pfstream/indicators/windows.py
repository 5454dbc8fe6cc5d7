"""Cuts a stream into windows, and refuses a window that cannot be trusted."""

from dataclasses import replace

import numpy as np

from pfstream.clock import Clock
from pfstream.errors import SampleRefused
from pfstream.indicators.features import FEWEST_POINTS
from pfstream.sample import LARGEST_VALUE, Sample
from pfstream.state import Values
from pfstream.weighted import Array

# Converters' clocks differ by less than this, and standard sample rates by more.
RATE_TOLERANCE = 0.005
# A failing bearing's largest impacts may reach the sensor's limit, so this share of clipped points is kept.
CLIPPED_SHARE = 0.02
# A sine lingers at its peaks: once quantised, its top level holds up to 2.4 times as many points as the next.
PILE_UP = 3
# A chunk that is dated on arrival is late by the network's delay, which is usually well under this.
JITTER_SECONDS = 1.0


def require_usable(signal: Array) -> None:
    """Raises `SampleRefused` for a window that is empty, not finite or constant."""
    if signal.shape[-1] < FEWEST_POINTS or not signal.size:
        problem = f"has only {signal.shape[-1]} points" if signal.size else "is empty"
        raise SampleRefused("empty", f"the window {problem}; send at least {FEWEST_POINTS} points")
    if bad := int(signal.size - np.count_nonzero(np.abs(signal) < LARGEST_VALUE)):
        raise SampleRefused(
            "not_finite", f"the window is not finite at {bad} of its points; check the sensor"
        )
    for number, points in enumerate(signal, 1):
        if points.min() == points.max():
            what = _channel(number, signal)
            raise SampleRefused("constant", f"{what} is constant at {points[0]:g}; check the sensor")


def require_unclipped(signal: Array) -> None:
    for number, points in enumerate(signal, 1):
        if (share := _clipped_share(points)) > CLIPPED_SHARE:
            what = _channel(number, signal)
            raise SampleRefused("clipped", f"{what} is clipped at {share:.0%} of its points; lower the gain")


def require_rate(rate_hz: float | None, expected_hz: float | None) -> float:
    """The rate to work with. A window that states none is taken to have the expected one."""
    if rate_hz is None:
        if expected_hz is None:
            raise SampleRefused("missing_input", "sample_rate_hz is missing; send it with each window")
        return expected_hz
    if not 0 < rate_hz < LARGEST_VALUE:
        raise SampleRefused("sample_rate", f"the sample rate is {rate_hz:g} Hz; send a positive number")
    if expected_hz and abs(rate_hz / expected_hz - 1) > RATE_TOLERANCE:
        cure = "resample it, or learn a model at this rate"
        raise SampleRefused("sample_rate", f"the sample rate is {rate_hz:g} Hz, not {expected_hz:g}; {cure}")
    return expected_hz or rate_hz


def _channel(number: int, signal: Array) -> str:
    return "the window" if len(signal) == 1 else f"channel {number} of the window"


def _clipped_share(points: Array) -> float:
    """The share of points that pile up at the highest level or the lowest."""
    at_limits = np.count_nonzero((points == points.max()) | (points == points.min()))
    if at_limits <= CLIPPED_SHARE * len(points):
        return 0.0
    counts = np.unique(points, return_counts=True)[1]
    inner = counts[1:-1]
    ends = ((counts[0], inner[:3]), (counts[-1], inner[-3:]))
    piles = [count for count, beside in ends if count > PILE_UP * beside.max(initial=1)]
    return float(sum(piles)) / len(points)


class WindowCutter:
    """Gathers chunks of any length into windows of one length. A window never spans a break in the stream."""

    def __init__(self, window: int | None, rate_hz: float | None, seconds_per_unit: float) -> None:
        self._window, self._rate_hz, self._seconds_per_unit = window, rate_hz, seconds_per_unit
        self._held: Array | None = None
        self._held_from = 0.0
        self._clock = Clock()
        self._has_cut = False

    def cut(self, chunk: Sample) -> list[Sample]:
        """The windows that this chunk completes, each dated by its first point."""
        signal, window = chunk.signal, self._window
        if signal is None or window is None or not signal.size or not abs(chunk.t) < LARGEST_VALUE:
            return [chunk]
        rate_hz = require_rate(chunk.sample_rate_hz, self._rate_hz)
        if self._held is None and signal.shape[1] == window:
            return [chunk]
        self._clock.accept(self._clock.judge(chunk))
        point = 1 / (rate_hz * self._seconds_per_unit)
        start, stranded = chunk.t, 0
        if self._held is not None and self._follows_on(chunk.t, signal, self._held, point):
            start, signal = self._held_from, np.hstack([self._held, signal])
        elif self._held is not None:
            stranded, self._has_cut = 0 if self._has_cut else self._held.shape[1], False
        count, rest = divmod(signal.shape[1], window)
        self._has_cut = bool(rest and (self._has_cut or count))
        self._held = signal[:, count * window :].copy() if rest else None
        self._held_from = start + count * window * point
        if stranded and not count:
            raise SampleRefused(
                "too_short",
                f"the stream broke off after {stranded} points, and a window needs {window}; "
                "send longer pieces, or learn a model with a shorter --window",
            )
        return [
            replace(chunk, t=start + first * point, signal=signal[:, first : first + window])
            for first in range(0, count * window, window)
        ]

    def to_values(self) -> Values:
        clock = self._clock.to_values()
        return {"held": self._held, "held_from": self._held_from, "has_cut": self._has_cut, "clock": clock}

    def set_values(self, values: Values) -> None:
        self._held, self._held_from, self._has_cut = values["held"], values["held_from"], values["has_cut"]
        self._clock.set_values(values["clock"])

    def _follows_on(self, t: float, signal: Array, held: Array, point: float) -> bool:
        late = t - (self._held_from + held.shape[1] * point)
        return len(held) == len(signal) and abs(late) * self._seconds_per_unit <= JITTER_SECONDS
