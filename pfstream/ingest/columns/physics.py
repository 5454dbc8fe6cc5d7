"""What any battery does, measured on a log's opening rows: it sags under load, and it runs down.

Every threshold here is a judgement, set well outside what real packs and cells reach.
"""

import math
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.numbers import NumberReader
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.titles import Column, Unit, likeliest
from pfstream.ingest.formats.sheets import Cell
from pfstream.ingest.options import DecimalMark
from pfstream.weighted import Array

STRETCH_ROWS = 10_000  # A logger may run for a long while before the load starts.
_FOLLOWS = 0.5  # a correlation between the steps of a current and of a voltage
_SAME_PACK = 0.9  # Two voltages this close may be of two packs, or of two cells.
# The voltage over the resistance. The largest cells and a bus's pack reach about 20,000 A.
_MOST_SHORT_CIRCUIT_A = 40_000
_MOST_CELL_A, _LEAST_IN_MILLIAMPS = 1000, 50
# Resistance times capacity over voltage is minutes for a lithium cell, and 1.5 h for a coin cell.
_MOST_SAG_HOURS = 5.0
_MOST_AH = 3000
_WORKING_RANGE = 0.2  # as a share of the voltage


def numbers_in(
    table: Table,
    rows: Iterable[Sequence[Cell]],
    column: Column,
    decimal: DecimalMark | None,
    unit: Unit | None = None,
    units: Mapping[str, Unit] | None = None,
) -> Array:
    """A column of some rows, with NaN for whatever is no number."""
    read, numbers = NumberReader(table, column, decimal, unit, units).read, []
    is_ambiguous = False
    for cells in rows:
        try:
            numbers.append(math.nan if is_ambiguous else read(cells[column.index]))
        except (SampleRefused, IndexError, InputError) as error:
            is_ambiguous = isinstance(error, InputError)
            numbers.append(math.nan)
    return np.array(numbers, dtype=float)


def held(numbers: Array) -> Array:
    """Fill each NaN with the number before it."""
    latest = np.maximum.accumulate(np.where(np.isnan(numbers), 0, np.arange(len(numbers))))
    return numbers[latest]


@np.errstate(all="ignore")
def sagging(
    table: Table, current: Column, best: list[Column], rivals: list[Column], decimal: DecimalMark | None
) -> list[Column]:
    """Choose the pack's voltage. `best` are those of the `rivals` with the likeliest titles."""
    rows = list(table.first_rows() if table.is_pipe else table.opening(STRETCH_ROWS))
    load = held(numbers_in(table, rows, current, decimal))
    volts = {column: held(numbers_in(table, rows, column, decimal)) for column in best}
    follows = {column: _correlation(load, each) for column, each in volts.items()}
    least = _FOLLOWS
    if max(follows.values()) < _FOLLOWS:
        least = max(_FOLLOWS, 2 * max(follows.values()))
        volts = {column: held(numbers_in(table, rows, column, decimal)) for column in rivals}
        follows = {column: _correlation(load, each) for column, each in volts.items()}
    loaded = likeliest([column for column in volts if follows[column] > least], "voltage")
    levels = {column: float(np.nanmedian(volts[column])) for column in loaded}
    return [column for column in loaded if levels[column] >= _SAME_PACK * max(levels.values())] or best


def _correlation(load: Array, volts: Array) -> float:
    """Of their changes over two rows, since one reading may lag the other."""
    volts = np.where(volts > 0, volts, np.nan)
    a, b = load[2:] - load[:-2], volts[2:] - volts[:-2]
    a, b = a[known := np.isfinite(a + b)], b[known]
    return float(np.nan_to_num(abs(a @ b) / np.sqrt((a @ a) * (b @ b)), posinf=0.0))


def typical_load(current: Array) -> float:
    """The median of the currents that are not a rest."""
    sizes = np.abs(current[current != 0])
    return float(np.median(sizes[sizes >= 0.05 * np.quantile(sizes, 0.9)])) if len(sizes) else 0.0


def resistance(current: Array, volts: Array) -> float:
    """From the load's steps, in the units given. NaN if there are none, or if they disagree."""
    steps, sags = np.diff(current), np.diff(volts)
    is_step = np.abs(steps) > 0.3 * typical_load(current)
    ratios = sags[is_step] / steps[is_step]
    if not len(ratios) or abs(np.mean(np.sign(ratios))) < 0.6:
        return math.nan
    return abs(float(np.median(ratios)))


def is_too_large_for_amps(current: Array, volts: Array) -> bool:
    load, level = typical_load(current), float(np.median(volts))
    if load > _MOST_CELL_A and level < 200:
        return True
    return load > _LEAST_IN_MILLIAMPS and level > _MOST_SHORT_CIRCUIT_A * resistance(current, volts)


def is_too_long_for_seconds(t: Array, current: Array, volts: Array) -> bool:
    """Whether far more charge would have flowed than any battery that sags so much can hold."""
    steps = np.diff(t)
    if len(steps) < 5 or not (usual := float(np.median(steps))) >= 10:
        return False
    moved = np.ptp(np.cumsum(np.append(0, np.clip(steps, 0, 5 * usual) * current[:-1]))) / 3600
    ohms, level = resistance(current, volts), float(np.median(volts))
    if math.isnan(ohms):
        return bool(moved > _MOST_AH)
    # The voltage at rest shows what share of the capacity that was. On a flat curve it shows too little.
    at_rest = min(np.ptp(np.quantile(volts + sign * ohms * current, [0.02, 0.98])) for sign in (1, -1))
    share = np.clip(at_rest / (_WORKING_RANGE * level), 0.2, 1.0)
    return bool(ohms * moved / share / level > _MOST_SAG_HOURS)
