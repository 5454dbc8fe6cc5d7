"""Finds which way a log's current runs, and makes discharge positive.

A battery's voltage drops when the load steps up, and sinks while the load lasts. Rows are held back only
until the steps make the sign certain, so later rows cannot change it.
"""

import math
import re
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, pairwise
from statistics import median
from typing import NamedTuple, cast

from pfstream.errors import InputError
from pfstream.ingest.columns.adapters import Adapter
from pfstream.ingest.columns.tables import Row
from pfstream.ingest.columns.titles import Column, words
from pfstream.ingest.formats.sheets import Skipped
from pfstream.ingest.options import LogOptions, Sign

FACTORS: dict[Sign, float] = {"discharge-positive": 1.0, "discharge-negative": -1.0}
STATE = " state"  # The key of a row's direction until the row is signed. No input has a space in its name.

# These thresholds are judgements. The tests check them on simulated logs and on the measured loggers' files.
STRETCH_ROWS = 10_000  # the most rows that are held back
_SURE_SCORE, _LIKELY_SCORE = 6.0, 3.5  # z-scores; the first is high because it is tested at every step
_LEAST_LOAD_STEP = 0.2  # as a share of the current
_LONGEST_LOAD_STEP_S = 5.0  # over a longer time, drift would hide the response
_LOAD_STEPS_OF_A_RIDE = 50  # enough to overrule a maker's stated sign
_FEWEST_ROWS = 10  # to tell a response from noise
_NEGLIGIBLE = 0.05  # as a share of the largest current
_CLEAR_RESPONSE = 0.005  # as a share of the voltage: more than a meter's jitter
_DRIFT, _DRIFT_WHEN_STEADY = 0.02, 0.0002  # as a share of the voltage, which a changing load moves too
_LARGE_DRIFT = 0.05  # as a share of the voltage: more than it recovers at rest

Rows = Iterator[Row | Skipped]

_DISCHARGE = re.compile(r"d|dis|dsg|(?:cc|cv|cccv|cp|cr)?(?:dch|disch|entlad|décharg|descarg).*|.*放电")
_CHARGE = re.compile(
    r"c|cha|(?:cc|cv|cccv|cp)?(?:chg|chrg|charg(?:e|ing)|laden?|ladung|carga)(?:c[cvp])*|.*充电"
)


class Verdict(NamedTuple):
    factor: float  # makes discharge positive
    why: str
    is_by_state: bool = False  # the current has no sign, and each row's state gives it one
    is_firm: bool = False  # stated by a maker or a state column, so that a few odd rows do not overturn it


class _LoadStep(NamedTuple):
    current: float
    voltage: float


@lru_cache(maxsize=256)
def direction_of(state: str) -> float:
    """1 for a state such as `D` or `CC_DChg`, -1 for one such as `Charging`, and 0 for any other."""
    said = words(state)
    if {"not", "no"} & set(said):
        return 0.0
    return 1.0 if any(map(_DISCHARGE.fullmatch, said)) else -1.0 * any(map(_CHARGE.fullmatch, said))


class Evidence:
    """Collects the opening rows. A finding is the factor that makes discharge positive, or else 0."""

    def __init__(self) -> None:
        self._currents: list[float] = []
        self._directions: list[float] = []
        self._voltages: list[float] = []
        self._steps: list[_LoadStep] = []
        self._jitter: list[float] = []
        self._anchor: tuple[float, float, float] | None = None
        self._votes = self._squared_votes = 0.0

    def add(self, seconds: float, current: float, voltage: float, direction: float) -> None:
        self._currents.append(current)
        self._directions.append(direction)
        if not voltage > 0:
            return
        then, was_current, was_voltage = self._anchor or (-math.inf, current, voltage)
        step = _LoadStep(current - was_current, voltage - was_voltage)
        share = abs(step.current) / (max(abs(current), abs(was_current)) or 1.0)
        if (
            share > _LEAST_LOAD_STEP
            and 0 <= seconds - then < _LONGEST_LOAD_STEP_S
            and voltage == self._voltages[-1]
        ):
            return  # a logger may repeat the last voltage on the row where the current steps
        # A resistor's current follows the voltage in proportion; a battery's voltage moves far less.
        is_step = share > _LEAST_LOAD_STEP and abs(step.voltage) < 0.3 * share * max(voltage, was_voltage)
        if is_step:
            self._steps.append(step)
            product = step.current * step.voltage
            self._votes -= math.copysign(math.sqrt(abs(product)), product)
            self._squared_votes += abs(product)
        elif self._voltages:
            self._jitter.append(abs(voltage - self._voltages[-1]))
        if share > _LEAST_LOAD_STEP or not 0 <= seconds - then < _LONGEST_LOAD_STEP_S:
            self._anchor = seconds, current, voltage
        self._voltages.append(voltage)

    @property
    def is_sure(self) -> bool:
        return self._votes**2 > _SURE_SCORE**2 * self._squared_votes

    def verdict(self, presumed: Verdict | None) -> Verdict | None:
        """`presumed` is what an adapter or the header suggests. It yields only to good evidence."""
        least = _NEGLIGIBLE * max(map(abs, self._currents))
        rows = zip(self._currents, self._directions, strict=True)
        stated = [current * direction for current, direction in rows if direction and abs(current) > least]
        if stated and min(self._currents) >= -least:
            return Verdict(_sign(stated[0]), "the state column gives each row's direction", is_by_state=True)
        if stated:
            presumed = Verdict(_sign(sum(stated)), "the state column says so", is_firm=True)
        by_steps = Verdict(_sign(self._votes), "the voltage falls as the discharge grows")
        if self.is_sure:
            return by_steps
        if presumed and len(self._voltages) < _FEWEST_ROWS:
            return presumed
        steps = [step for step in self._steps if abs(step.current) > 2 * least]
        noise = median(self._jitter or [0.0])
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
        if presumed.is_firm:
            return found if is_discharge and len(steps) >= _LOAD_STEPS_OF_A_RIDE else presumed
        is_clear = response and any(abs(step.voltage) > _CLEAR_RESPONSE * self._voltages[0] for step in steps)
        return found if is_clear or is_discharge or abs(drift) > _LARGE_DRIFT else presumed

    def _step_response(self, steps: Sequence[_LoadStep], noise: float) -> float:
        """Find the sign from many steps that lean one way, or from a few that agree and exceed the noise."""
        if self._votes**2 > _LIKELY_SCORE**2 * self._squared_votes:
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
        goes_on = late * whole > 0.05 * whole**2 and abs(whole) > min(6 / math.sqrt(span), count / 2) * noise
        load = [abs(current) for current in self._currents if current]
        least = _DRIFT_WHEN_STEADY if min(load) > 0.9 * max(load) else _DRIFT
        return whole / first if goes_on and abs(whole) > least * first else 0.0


class ByState:
    """Signs a current row by row. A log that began with one direction only may yet turn out to be signed."""

    def __init__(self, factor: float) -> None:
        self._factor, self._largest = factor, 0.0
        self._has_turned = self.is_signed = False

    def __call__(self, current: float, direction: float) -> float:
        self._largest = max(self._largest, current)
        if current < -_NEGLIGIBLE * self._largest and self._largest and not self._has_turned:
            self.is_signed = True
        elif current > 0 and direction == -self._factor and not self.is_signed:
            self._factor = direction
            self._has_turned |= current > _NEGLIGIBLE * self._largest
        return self._factor * current


def _sign(number: float) -> float:
    return float((number > 0) - (number < 0))


class Signer:
    """Applies the sign to a log's rows."""

    def __init__(
        self,
        name: str,
        current: Column,
        seconds_per_unit: float,
        options: LogOptions,
        adapter: Adapter | None,
    ) -> None:
        self._name, self._title, self._seconds_per_unit = name, current.title, seconds_per_unit
        self._by_state: ByState | None = None
        self._rest: Row | None = None  # the last row before any current flowed
        self._presumed: Verdict | None = None
        self._verdict = Verdict(FACTORS[options.sign], "--sign says so") if options.sign else None
        if adapter and adapter.log and adapter.log.sign:
            self._presumed = Verdict(
                FACTORS[adapter.log.sign], f"the adapter {adapter.name} says so", is_firm=True
            )
        self._is_chosen = options.adapter is not None and self._presumed is not None

    def explain(self) -> tuple[str | None, str]:
        """The convention of the rows read so far, and why."""
        if self._verdict is None:
            return None, "no current flows"
        sign = next(sign for sign, factor in FACTORS.items() if factor == self._verdict.factor)
        if self._by_state is None:
            return sign, self._verdict.why
        return (
            (sign, "the state column says so")
            if self._by_state.is_signed
            else ("unsigned", self._verdict.why)
        )

    def signed(self, rows: Rows) -> Rows:
        held: list[Row | Skipped] = []
        if self._verdict is None:
            # No current needs no sign, so a rest of any length may come first.
            for row in rows:
                if isinstance(row, Row) and row.sample.values.get("current"):
                    held.append(row)
                    break
                if isinstance(row, Row):
                    _values(row).pop(STATE, None)
                    self._rest = row
                yield row
            if not held:
                return
            self._verdict = self._decide(held, rows)
        factor = self._verdict.factor
        by_state = self._by_state = ByState(factor) if self._verdict.is_by_state else None
        rows, held = chain(iter(held), rows), []
        for row in rows:
            if isinstance(row, Row):
                values = _values(row)
                direction = values.pop(STATE, 0.0)
                if current := values.get("current"):
                    values["current"] = by_state(current, direction) if by_state else factor * current
            yield row

    def _decide(self, held: list[Row | Skipped], rows: Rows) -> Verdict:
        """Decide the sign from the opening rows, which are added to `held`."""
        evidence, total = Evidence(), 0.0
        unit = cast(Row, held[0]).unit
        for row in chain([self._rest] if self._rest else [], held[:], _kept(rows, held)):
            if isinstance(row, Row) and row.unit == unit and "current" in (values := row.sample.values):
                seconds = row.sample.t * self._seconds_per_unit
                evidence.add(seconds, values["current"], values["voltage"], values.get(STATE, 0.0))
                total += values["current"]
            if evidence.is_sure or len(held) >= STRETCH_ROWS:
                break
        title = "_".join(self._title.lower().split())
        is_own_title = title == "current_a" or (title in ("current", "current_ma") and total > 0)
        by_title = Verdict(1.0, "the title is pfstream's own, and the voltage does not say otherwise")
        verdict = evidence.verdict(self._presumed or (by_title if is_own_title else None))
        if verdict is None:
            raise InputError(
                f"{self._name}: the opening rows do not show whether {self._title} is positive on discharge "
                "or on charge; say which with --sign discharge-positive or --sign discharge-negative"
            )
        return self._presumed if self._presumed and self._is_chosen and not verdict.is_by_state else verdict


def _kept(rows: Rows, held: list[Row | Skipped]) -> Rows:
    for row in rows:
        held.append(row)
        yield row


def _values(row: Row) -> dict[str, float]:
    """Return the values for editing, which is safe because the row has not been handed out yet."""
    return row.sample.values  # type: ignore[return-value]
