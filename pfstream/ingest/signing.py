"""Makes discharge positive in a log's rows, holding back only those that it takes to know how."""

from collections.abc import Iterator
from itertools import chain
from typing import cast

from pfstream.errors import InputError
from pfstream.ingest.adapters import Adapter
from pfstream.ingest.options import LogOptions
from pfstream.ingest.rows import Row
from pfstream.ingest.signs import FACTORS, STRETCH_ROWS, ByState, Evidence, Verdict
from pfstream.ingest.tables import Column, Skipped

STATE = " state"  # holds a row's direction among its values until it is signed; no input has such a name

Rows = Iterator[Row | Skipped]


class Signer:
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
        self._is_told = options.adapter is not None and self._presumed is not None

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
        """Reads the opening stretch into `held`."""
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
        is_ours = title == "current_a" or (title in ("current", "current_ma") and total > 0)
        ours = Verdict(1.0, "the title is pfstream's own, and the voltage does not say otherwise")
        verdict = evidence.verdict(self._presumed or (ours if is_ours else None))
        if verdict is None:
            raise InputError(
                f"{self._name}: the opening rows do not show whether {self._title} is positive on discharge "
                "or on charge; say which with --sign discharge-positive or --sign discharge-negative"
            )
        return self._presumed if self._presumed and self._is_told and not verdict.is_by_state else verdict


def _kept(rows: Rows, held: list[Row | Skipped]) -> Rows:
    for row in rows:
        held.append(row)
        yield row


def _values(row: Row) -> dict[str, float]:
    """The reader's own dictionary, which nobody else has seen yet."""
    return row.sample.values  # type: ignore[return-value]
