"""Finds which way a log's current runs, and makes discharge positive.

A battery's voltage drops when the load steps up, and sinks while the load lasts. Rows are held back only
until the steps make the sign certain, so later rows cannot change it.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain
from typing import cast

from pfstream.errors import InputError
from pfstream.ingest.columns.adapters import Adapter
from pfstream.ingest.columns.sign_evidence import NEGLIGIBLE, Evidence, Verdict
from pfstream.ingest.columns.tables import Row
from pfstream.ingest.columns.titles import Column, words
from pfstream.ingest.formats.sheets import Skipped
from pfstream.ingest.options import LogOptions, Sign

FACTORS: dict[Sign, float] = {"discharge-positive": 1.0, "discharge-negative": -1.0}
STATE = " state"  # The key of a row's direction until the row is signed. No input has a space in its name.

STRETCH_ROWS = 10_000  # the most rows that are held back

Rows = Iterator[Row | Skipped]

_DISCHARGE = re.compile(r"d|dis|dsg|(?:cc|cv|cccv|cp|cr)?(?:dch|disch|entlad|décharg|descarg).*|.*放电")
_CHARGE = re.compile(
    r"c|cha|(?:cc|cv|cccv|cp)?(?:chg|chrg|charg(?:e|ing)|laden?|ladung|carga)(?:c[cvp])*|.*充电"
)


@lru_cache(maxsize=256)
def direction_of(state: str) -> float:
    """1 for a state such as `D` or `CC_DChg`, -1 for one such as `Charging`, and 0 for any other."""
    said = words(state)
    if {"not", "no"} & set(said):
        return 0.0
    return 1.0 if any(map(_DISCHARGE.fullmatch, said)) else -1.0 * any(map(_CHARGE.fullmatch, said))


class ByState:
    """Signs a current row by row. A log that began with one direction only may yet turn out to be signed."""

    def __init__(self, factor: float) -> None:
        self._factor, self._largest = factor, 0.0
        self._has_turned = self.is_signed = False

    def __call__(self, current: float, direction: float) -> float:
        self._largest = max(self._largest, current)
        if current < -NEGLIGIBLE * self._largest and self._largest and not self._has_turned:
            self.is_signed = True
        elif current > 0 and direction == -self._factor and not self.is_signed:
            self._factor = direction
            self._has_turned |= current > NEGLIGIBLE * self._largest
        return self._factor * current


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
