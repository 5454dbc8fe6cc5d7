"""Finds which way a log's current runs, and makes discharge positive.

Rows are held back only until `sign_evidence` makes the sign certain, so later rows cannot change it.
"""

import re
from collections import deque
from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, repeat
from typing import cast

from pfstream.errors import InputError
from pfstream.ingest.columns.adapters import Adapter
from pfstream.ingest.columns.physics import STRETCH_ROWS
from pfstream.ingest.columns.sign_evidence import FEWEST_ROWS, NEGLIGIBLE, Evidence, Verdict
from pfstream.ingest.columns.tables import Row
from pfstream.ingest.columns.titles import Column, words
from pfstream.ingest.columns.unsigned import ByState, ByVoltage
from pfstream.ingest.formats.sheets import Skipped
from pfstream.ingest.options import LogOptions, Sign

FACTORS: dict[Sign, float] = {"discharge-positive": 1.0, "discharge-negative": -1.0}
STATE = " state"  # The key of a row's direction until the row is signed. No input has a space in its name.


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


class Signer:
    """Applies the sign to a log's rows. `counted` is what the log's own count of Ah says of it."""

    def __init__(
        self,
        name: str,
        current: Column,
        seconds_per_unit: float,
        options: LogOptions,
        adapter: Adapter | None,
        counted: Verdict | None = None,
        may_wait: bool = True,
    ) -> None:
        self._name, self._title, self._seconds_per_unit = name, current.title, seconds_per_unit
        self._by_state: ByState | None = None
        self._by_voltage: ByVoltage | None = None
        self._rest: deque[Row] = deque(maxlen=FEWEST_ROWS)  # the last rows before any current flowed
        self._given = Verdict(FACTORS[options.sign], "--sign says so") if options.sign else None
        self._verdict = None if may_wait else self._given
        self._counted, self._presumed, self._is_chosen = counted, counted, False
        if adapter and adapter.log and adapter.log.sign:
            stated = Verdict(FACTORS[adapter.log.sign], f"the adapter {adapter.name} says so", is_firm=True)
            self._is_chosen = options.adapter is not None
            if self._is_chosen or not counted or counted.factor == stated.factor:
                self._presumed = stated

    def explain(self) -> tuple[str | None, str]:
        """The convention of the rows read so far, and why."""
        if (verdict := self._verdict or self._given) is None:
            return None, "no current flows"
        if self._by_voltage and self._by_voltage.has_turned:
            return "unsigned", "the voltage shows which loads charge and which discharge"
        sign = next(sign for sign, factor in FACTORS.items() if factor == verdict.factor)
        if self._by_state is None:
            return sign, verdict.why
        return (sign, "the state column says so") if self._by_state.is_signed else ("unsigned", verdict.why)

    def doubt(self) -> str | None:
        """What in the rows read so far speaks for the other sign."""
        sign, why = self.explain()
        if self._verdict is None or sign == "unsigned":
            return None
        is_miscounted = self._counted and self._counted.factor != self._verdict.factor
        against = self._verdict.against or (self._counted.why if self._counted and is_miscounted else "")
        if not against:
            return None
        other = next(name for name in FACTORS if name != sign)
        return (
            f"{self._title!r} is read as {sign} ({why}), but may be {other} ({against}); choose with --sign"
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
                    self._rest.append(row)
                yield row
            if not held:
                return
            self._verdict = self._decide(held, rows)
        rows, held = chain(iter(held), rows), []
        factors = (
            self._by_voltage.factors(rows) if self._by_voltage else zip(rows, repeat(self._verdict.factor))
        )
        by_state = self._by_state
        for row, factor in factors:
            if isinstance(row, Row):
                values = _values(row)
                direction = values.pop(STATE, 0.0)
                if current := values.get("current"):
                    values["current"] = by_state(current, direction) if by_state else factor * current
            yield row

    def _decide(self, held: list[Row | Skipped], rows: Rows) -> Verdict:
        """Decide the sign from the opening rows, which are added to `held`."""
        every = self._gather(held, rows, held[0])
        evidence = every.without_wild_rows()
        title = "_".join(self._title.lower().split())
        is_own_title = title == "current_a" or (title in ("current", "current_ma") and evidence.total > 0)
        by_title = Verdict(1.0, "the title is pfstream's own, and the voltage does not say otherwise")
        presumed = self._presumed or (by_title if is_own_title else None)
        verdict = evidence.verdict(presumed) or every.verdict(presumed)
        if verdict and verdict.is_by_state:
            self._by_state = ByState(verdict.factor, evidence.largest)
            return verdict
        if chosen := self._given or (self._presumed if self._is_chosen else None):
            is_opposed = verdict and verdict.factor != chosen.factor and verdict is not by_title
            return chosen._replace(against=verdict.why) if verdict and is_opposed else chosen
        if evidence.is_never_negative:
            verdict = self._allow_turns(evidence, held, verdict)
        if verdict is None:
            raise InputError(
                f"{self._name}: the opening rows do not show whether {self._title} is positive on discharge "
                "or on charge; say which with --sign discharge-positive or --sign discharge-negative"
            )
        return verdict

    def _gather(self, held: list[Row | Skipped], rows: Rows, first: Row | Skipped) -> Evidence:
        evidence, unit = Evidence(), cast(Row, first).unit
        for row in chain(self._rest, held[:], _kept(rows, held)):
            if isinstance(row, Row) and row.unit == unit and "current" in (values := row.sample.values):
                seconds = row.sample.t * self._seconds_per_unit
                evidence.add(seconds, values["current"], values["voltage"], values.get(STATE, 0.0))
            if evidence.is_sure or len(held) >= STRETCH_ROWS:
                break
        return evidence

    def _allow_turns(
        self, evidence: Evidence, held: list[Row | Skipped], verdict: Verdict | None
    ) -> Verdict | None:
        """A current that is never negative may have no sign at all. If so, only its first load needs one."""

        def follower(factor: float) -> ByVoltage:
            return ByVoltage(factor, evidence.largest, self._seconds_per_unit, self._rest)

        times, seconds = evidence.times, self._seconds_per_unit
        tame: list[Row | Skipped] = [r for r in held if isinstance(r, Row) and r.sample.t * seconds in times]
        for factor in FACTORS.values():
            factors = [each for _, each in follower(factor).factors(tame)]
            if -factor not in factors:
                continue
            before = self._gather(tame[: factors.index(-factor)], iter(()), held[0])
            if before.largest <= NEGLIGIBLE * evidence.largest:
                if verdict and verdict.is_firm and verdict.factor == factor:
                    return verdict  # Its very first load disagrees, so this is a doubt and not a turn.
            elif (first := before.verdict(None)) and first.factor == factor:
                verdict = first
                break
        self._by_voltage = follower(verdict.factor) if verdict else None
        return verdict


def _kept(rows: Rows, held: list[Row | Skipped]) -> Rows:
    for row in rows:
        held.append(row)
        yield row


def _values(row: Row) -> dict[str, float]:
    """Return the values for editing, which is safe because the row has not been handed out yet."""
    return row.sample.values  # type: ignore[return-value]
