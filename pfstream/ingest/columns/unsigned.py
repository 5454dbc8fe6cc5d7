"""Gives a direction to a current that is logged without one, from a state column or from the voltage."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import pairwise, takewhile
from statistics import median
from typing import NamedTuple

from pfstream.ingest.columns.physics import STRETCH_ROWS
from pfstream.ingest.columns.sign_evidence import LEAST_LOAD_STEP, MOST_WILD_ROWS, NEGLIGIBLE, WILD_CURRENT
from pfstream.ingest.columns.tables import Row
from pfstream.ingest.formats.sheets import Skipped

# These are judgements. The shares are of the voltage, except that of a steady current.
_JUMP = 0.003
_STEADY = 0.03
_FEWEST_STEADY_ROWS, _FEWEST_OTHER_ROWS = 3, 10
_MORE_THAN_RECOVERY, _LONGER_THAN_RECOVERY_S = 0.03, 600.0


class ByState:
    """Signs a current row by row. A log that began with one direction only may yet turn out to be signed."""

    def __init__(self, factor: float, largest: float) -> None:
        self._factor, self._least = factor, NEGLIGIBLE * largest
        self._positive = self._negative = 0
        self._has_turned = self.is_signed = False

    def __call__(self, current: float, direction: float) -> float:
        self._positive += current > self._least
        if current < -self._least and not self._has_turned:
            self._negative += 1
            self.is_signed |= self._negative > min(MOST_WILD_ROWS, self._positive // 4)
        elif current > 0 and direction == -self._factor and not self.is_signed:
            self._factor = direction
            self._has_turned |= current > self._least
        return self._factor * current


class _Point(NamedTuple):
    seconds: float
    current: float
    voltage: float


class ByVoltage:
    """Turns a current that has never been negative, where the voltage shows that it has turned.

    A load that lifts the voltage, and keeps lifting it, is a charge. So when the voltage jumps the wrong way,
    the rows are held until that load ends, and then judged by which way the voltage went meanwhile.
    """

    def __init__(self, factor: float, largest: float, seconds_per_unit: float, rest: Iterable[Row]) -> None:
        self._factor, self._least, self._seconds_per_unit = factor, NEGLIGIBLE * largest, seconds_per_unit
        self._most = WILD_CURRENT * largest
        self.has_turned = False
        self._before = deque(filter(None, map(self._point, rest)), maxlen=2)
        self._stretch: list[_Point] = []

    def factors(self, rows: Iterable[Row | Skipped]) -> Iterator[tuple[Row | Skipped, float]]:
        """Each row, with the factor that makes its discharge positive."""
        held: list[Row | Skipped] = []
        is_signed = False
        for row in rows:
            point = None if is_signed else self._point(row)
            if held and ((point and not self._continues(point)) or len(held) >= STRETCH_ROWS):
                self._judge(point)
                yield from ((each, self._factor) for each in held)
                held = []
            if point and (held or self._is_contrary(point)):
                self._stretch.append(point)
            elif point:
                self._before.append(point)
                is_signed = point.current < -self._least and not self.has_turned
            if self._stretch:
                held.append(row)
            else:
                yield row, self._factor
        if held:
            self._judge(None)
            yield from ((each, self._factor) for each in held)

    def _point(self, row: Row | Skipped) -> _Point | None:
        if isinstance(row, Skipped) or not (values := row.sample.values)["voltage"] > 0:
            return None
        return _Point(row.sample.t * self._seconds_per_unit, values.get("current", 0.0), values["voltage"])

    def _against(self, earlier: _Point, later: _Point) -> float:
        """How far the voltage went the way that the present direction does not take it, as a share."""
        return self._factor * (later.voltage - earlier.voltage) / earlier.voltage

    def _is_contrary(self, point: _Point) -> bool:
        """Against both rows before it, since a return from one wrong row is a jump too."""
        jump = min((self._against(each, point) for each in self._before), default=0.0)
        return point.current > self._least and jump > _JUMP

    def _continues(self, point: _Point) -> bool:
        last = self._stretch[-1]
        if point.current <= self._least or point.seconds < last.seconds:
            return False
        # A discharge may be a drive cycle, but a charger's current is steady.
        if (
            self._factor < 0
            and len(self._stretch) < _FEWEST_OTHER_ROWS
            and _steady_start(self._stretch) != self._stretch
        ):
            return self._against(self._before[-1], point) > 0
        if self._factor < 0 and len(self._stretch) < _FEWEST_STEADY_ROWS:
            return True
        move, usual = self._against(last, point), abs(self._against(self._stretch[-2:][0], last))
        is_jump = move < -_JUMP or (len(self._stretch) > 1 and move > _JUMP + 3 * usual)
        return not (is_jump or _is_step(last, point))

    def _judge(self, after: _Point | None) -> None:
        if self._has_turned_in(self._stretch, after):
            self._factor, self.has_turned = -self._factor, True
        self._before.extend(self._stretch[-2:])
        self._stretch = []

    def _has_turned_in(self, points: list[_Point], after: _Point | None) -> bool:
        first, before = points[0], self._before[-1]
        # A few wrong rows come and go under load, but a short pulse starts from a rest and ends with a step.
        is_pulse = before.current <= self._least and (after is None or _is_step(points[-1], after))
        fewest = _FEWEST_STEADY_ROWS if is_pulse and first.current <= self._most else _FEWEST_OTHER_ROWS
        earlier, jump = self._against(self._before[0], before), self._against(before, first)
        is_lighter = first.current < (1 - _STEADY) * max(point.current for point in self._before)
        is_sudden = not is_lighter and jump > 2 * earlier
        if len(steady := _steady_start(points)) >= fewest:
            return self._has_drifted(steady, jump if is_sudden else 0.0)
        if len(points) < _FEWEST_OTHER_ROWS or not is_sudden:
            return False
        # A discharge may be a drive cycle. A charge that is not steady holds its voltage as it tapers.
        is_held = all(abs(self._against(first, point)) < jump / 10 for point in points)
        return self._factor < 0 or (is_held and _is_step(first, points[-1]))

    def _has_drifted(self, points: list[_Point], jump: float) -> bool:
        """Whether the voltage went on the way that it jumped, under a steady current."""
        count, span = len(points), max(len(points) // 10, 1)
        start, middle, end = (
            self._factor * median(point.voltage for point in points[at : at + span]) / points[0].voltage
            for at in (0, (count - span) // 2, count - span)
        )
        moves = [self._against(a, b) for a, b in pairwise(points)]
        noise = median(abs(b - a) for a, b in pairwise(moves))
        if jump > max(2 * moves[0], 4 * noise):
            return end - start > 2 * noise / math.sqrt(span)
        # Recovery from a heavier load lifts the voltage too, but it dies away.
        lasts = points[-1].seconds - points[0].seconds > _LONGER_THAN_RECOVERY_S
        return lasts and end - start > _MORE_THAN_RECOVERY and end - middle > (end - start) / 4


def _steady_start(points: list[_Point]) -> list[_Point]:
    level = points[0].current
    return list(takewhile(lambda point: abs(point.current - level) <= _STEADY * level, points))


def _is_step(a: _Point, b: _Point) -> bool:
    return abs(b.current - a.current) > LEAST_LOAD_STEP * max(a.current, b.current)
