"""What a log's opening rows say about the sign of its current.

A battery's voltage drops when the load steps up, and sinks while the load lasts.
"""

import math
from collections.abc import Sequence
from itertools import compress, pairwise
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pfstream.weighted import Array, running_median

# These thresholds are judgements. The tests check them on simulated logs and on the measured loggers' files.
_SURE_SCORE, _LIKELY_SCORE = 6.0, 3.5  # z-scores; the first is high because it is tested at every step
LEAST_LOAD_STEP = 0.2  # as a share of the current
_LONGEST_LOAD_STEP_S = 5.0  # over a longer time, drift would hide the response
_LOAD_STEPS_OF_A_RIDE = 50  # enough to overrule a maker's stated sign
FEWEST_ROWS = 10  # to tell a response from noise
NEGLIGIBLE = 0.05  # as a share of the largest current
MOST_WILD_ROWS = 8  # or 2% of a long stretch
WILD_CURRENT, _WILD_VOLTAGE = 3.0, 0.3  # times the largest of the other currents; as a share of the median
_CLEAR_RESPONSE = 0.005  # as a share of the voltage: more than a meter's jitter
_DRIFT, _DRIFT_WHEN_STEADY = 0.02, 0.0002  # as a share of the voltage, which a changing load moves too
_LARGE_DRIFT = 0.05  # as a share of the voltage: more than it recovers at rest


class Verdict(NamedTuple):
    factor: float  # makes discharge positive
    why: str
    is_by_state: bool = False  # the current has no sign, and each row's state gives it one
    is_firm: bool = False  # stated by a maker or a state column, so that a few odd rows do not overturn it
    against: str = ""  # the reason of a verdict that this one overruled


class _LoadStep(NamedTuple):
    current: float
    voltage: float


class Evidence:
    """Collects the opening rows. A finding is the factor that makes discharge positive, or else 0."""

    def __init__(self) -> None:
        self._rows: list[tuple[float, float, float, float]] = []
        self._currents: list[float] = []
        self._directions: list[float] = []
        self._voltages: list[float] = []
        self._steps: list[_LoadStep] = []
        self._jitter: list[float] = []
        self._anchor: tuple[float, float, float] | None = None
        self._votes = self._squared_votes = 0.0

    def add(self, seconds: float, current: float, voltage: float, direction: float) -> None:
        self._rows.append((seconds, current, voltage, direction))
        self._currents.append(current)
        self._directions.append(direction)
        if not voltage > 0:
            return
        then, was_current, was_voltage = self._anchor or (-math.inf, current, voltage)
        step = _LoadStep(current - was_current, voltage - was_voltage)
        share = abs(step.current) / (max(abs(current), abs(was_current)) or 1.0)
        if (
            share > LEAST_LOAD_STEP
            and 0 <= seconds - then < _LONGEST_LOAD_STEP_S
            and voltage == self._voltages[-1]
        ):
            return  # a logger may repeat the last voltage on the row where the current steps
        # A resistor's current follows the voltage in proportion; a battery's voltage moves far less.
        is_step = share > LEAST_LOAD_STEP and abs(step.voltage) < 0.3 * share * max(voltage, was_voltage)
        if is_step:
            self._steps.append(step)
            product = step.current * step.voltage
            self._votes -= math.copysign(math.sqrt(abs(product)), product)
            self._squared_votes += abs(product)
        elif self._voltages:
            self._jitter.append(abs(voltage - self._voltages[-1]))
        if share > LEAST_LOAD_STEP or not 0 <= seconds - then < _LONGEST_LOAD_STEP_S:
            self._anchor = seconds, current, voltage
        self._voltages.append(voltage)

    @property
    def is_sure(self) -> bool:
        return abs(self._votes) > _SURE_SCORE * math.sqrt(self._squared_votes)

    @property
    def times(self) -> set[float]:
        return {seconds for seconds, *_ in self._rows}

    @property
    def total(self) -> float:
        return sum(self._currents)

    @property
    def largest(self) -> float:
        return max(map(abs, self._currents), default=0.0)

    @property
    def is_never_negative(self) -> bool:
        return min(self._currents, default=0.0) >= -NEGLIGIBLE * self.largest

    def without_wild_rows(self) -> "Evidence":
        """Leave out a few rows that are far from all the others, unless they are the only load."""
        if not self._rows:
            return self
        _, currents, volts, _ = np.array(self._rows).T
        is_wild = wild_rows(currents, volts)
        kept = list(compress(self._rows, ~is_wild))
        if len(kept) == len(self._rows) or not any(current for _, current, _, _ in kept):
            return self
        tame = Evidence()
        for row in kept:
            tame.add(*row)
        is_telling = tame._is_answered() or abs(tame._drift(tame._noise)) > _DRIFT
        level = median(self._voltages or [0.0])
        is_pulse = self._is_answered() and bool((abs(volts[is_wild] - level) < _WILD_VOLTAGE * level).all())
        return self if is_pulse and not is_telling else tame

    @property
    def _noise(self) -> float:
        return median(self._jitter or [0.0])

    def _large_steps(self) -> list[_LoadStep]:
        least = 2 * NEGLIGIBLE * self.largest
        return [step for step in self._steps if abs(step.current) > least]

    def _is_answered(self) -> bool:
        """Whether the voltage follows the load's steps, by more than a meter's jitter."""
        steps = self._large_steps()
        is_clear = any(abs(step.voltage) > _CLEAR_RESPONSE * self._voltages[0] for step in steps)
        return self.is_sure or (is_clear and bool(self._step_response(steps, self._noise)))

    def verdict(self, presumed: Verdict | None) -> Verdict | None:
        """`presumed` is what an adapter or the header suggests. It yields only to good evidence."""
        least = NEGLIGIBLE * self.largest
        rows = zip(self._currents, self._directions, strict=True)
        stated = [current * direction for current, direction in rows if direction and abs(current) > least]
        if stated and self.is_never_negative:
            return Verdict(_sign(stated[0]), "the state column gives each row's direction", is_by_state=True)
        if _sign(sum(stated)):
            presumed = Verdict(_sign(sum(stated)), "the state column says so", is_firm=True)
        by_steps = Verdict(_sign(self._votes), "the voltage falls as the discharge grows")
        if self.is_sure:
            return _over(by_steps, presumed)
        if presumed and len(self._voltages) < FEWEST_ROWS:
            return presumed
        steps, noise = self._large_steps(), self._noise
        response, drift = self._step_response(steps, noise), self._drift(noise)
        trend = -_sign(drift * sum(self._currents))
        # One step in a handful of rows cannot be told from the drift.
        if response and (self._jitter or len(self._steps) > 1):
            found = by_steps._replace(factor=response)
        elif trend and not self._disagree(steps, noise):
            found = Verdict(trend, "the voltage sinks on discharge and climbs on charge")
        else:
            return presumed
        if presumed is None or presumed.factor == found.factor:
            return found
        is_discharge = found.factor * sum(self._currents) > 0.8 * sum(map(abs, self._currents))
        is_clear = bool(response) and self._is_answered()
        if presumed.is_firm:
            wins = is_discharge and len(steps) >= _LOAD_STEPS_OF_A_RIDE
        else:
            wins = is_clear or is_discharge or abs(drift) > _LARGE_DRIFT
        if wins:
            return _over(found, presumed)
        return presumed._replace(against=found.why) if is_clear or abs(drift) > _LARGE_DRIFT else presumed

    def _step_response(self, steps: Sequence[_LoadStep], noise: float) -> float:
        """Find the sign from many steps that lean one way, or from a few that agree and exceed the noise."""
        if abs(self._votes) > _LIKELY_SCORE * math.sqrt(self._squared_votes):
            return _sign(self._votes)
        products = [step.current * step.voltage for step in steps]
        by_chance = noise * math.hypot(*(step.current for step in steps))
        is_clear = abs(sum(products)) > max(0.7 * sum(map(abs, products)), 4 * by_chance)
        return -_sign(sum(products)) if is_clear else 0.0

    def _disagree(self, steps: Sequence[_LoadStep], noise: float) -> bool:
        """Whether clear steps conflict, as when an unsigned current both charges and discharges."""
        clear = [_sign(step.current * step.voltage) for step in steps if abs(step.voltage) > 10 * noise]
        return len(steps) < 20 and any(a * b < 0 for a, b in pairwise(clear))

    def _drift(self, noise: float) -> float:
        """The voltage's relative change, if the current ran one way and the change went on throughout."""
        volts, count = self._voltages, len(self._voltages)
        if count < 3 or abs(sum(self._currents)) <= 0.8 * sum(map(abs, self._currents)):
            return 0.0
        span = max(count // 10, 1)
        first, middle, last = (median(volts[at : at + span]) for at in (0, (count - span) // 2, count - span))
        whole, late = last - first, last - middle
        # Recovery from an earlier load dies away, and so says nothing of the present one.
        goes_on = (
            late * whole > 0.05 * whole * whole and abs(whole) > min(6 / math.sqrt(span), count / 2) * noise
        )
        load = [abs(current) for current in self._currents if current]
        least = _DRIFT_WHEN_STEADY if min(load) > 0.9 * max(load) else _DRIFT
        return whole / first if goes_on and abs(whole) > least * first else 0.0


@np.errstate(all="ignore")
def wild_rows(currents: Array, volts: Array) -> NDArray[np.bool_]:
    """Rows whose current dwarfs all others, or that leave the level around them, if there are only a few."""
    few, sizes = min(max(MOST_WILD_ROWS, len(currents) // 50), len(currents) // 3), np.abs(currents)
    largest = np.sort(sizes)[-1 - few]
    is_wild: NDArray[np.bool_] = sizes > (WILD_CURRENT * largest or math.inf)
    volts = np.where(volts > 0, volts, np.nan)
    level = float(np.median(volts[volts > 0])) if (volts > 0).any() else math.nan
    for is_far in (
        np.abs(volts - level) > _WILD_VOLTAGE * level,
        np.abs(currents - _around(currents)) > largest / 2,
        np.abs(volts - _around(np.nan_to_num(volts, nan=level))) > _LARGE_DRIFT * level,
    ):
        if (is_wild | is_far).sum() <= few:
            is_wild |= is_far
    return is_wild


def _around(numbers: Array) -> Array:
    """The running median, which the most wild rows in a row do not move."""
    return running_median(numbers, 2 * MOST_WILD_ROWS + 1)


def _sign(number: float) -> float:
    return float((number > 0) - (number < 0))


def _over(verdict: Verdict, other: Verdict | None) -> Verdict:
    is_overruled = other and other.is_firm and other.factor != verdict.factor
    return verdict._replace(against=other.why) if other and is_overruled else verdict
