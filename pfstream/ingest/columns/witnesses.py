"""A battery log's own dates and charge counters, which can vouch for its units and its sign."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from pfstream.errors import InputError, SampleRefused
from pfstream.ingest.columns.dates import is_date, spreadsheet_moment
from pfstream.ingest.columns.finder import TimeColumn
from pfstream.ingest.columns.physics import held, numbers_in
from pfstream.ingest.columns.tables import Table
from pfstream.ingest.columns.times import time_reader
from pfstream.ingest.columns.titles import CALENDAR, Column, is_named, split_title, squash, words
from pfstream.ingest.formats.sheets import Cell, as_text
from pfstream.ingest.options import LogOptions
from pfstream.weighted import Array

_FEWEST_MOVES = 4  # of a witness, before it is believed
_MOST_COUNTERS = 8
_AGREEING = 0.7  # the share of its moves that must give about the same ratio
_AH = re.compile(r"(m|milli)?(?:ahr?|amp(?:ere)?s?(?:hrs?|hours?))")
_AMP_HOURS = re.compile(r"\b(m|milli)?(?:ahr?|amp(?:ere)?s? ?(?:hrs?|hours?))$")
_CLOCK = re.compile(r"\d+:\d\d:\d\d(?:[.,]\d+)?(?: [AP]M)?")
_OUT = re.compile(r"dis(?:charg|ch?g).*|dchg|used|consumed|drawn")
_IN = re.compile(r"charg(?:e|ed|ing)|chg")

Opening = Sequence[Sequence[Cell]]


class Ratio(NamedTuple):
    """What a witness counted, over what the log's time or current makes of the same rows."""

    title: str
    ratio: float
    moves: int


def by_dates(table: Table, rows: Opening, time: Column, t: Array, options: LogOptions) -> Ratio | None:
    for column in table.columns:
        first = as_text(rows[0][column.index]) if rows else ""
        is_stamp = is_named(column, CALENDAR) and (re.match(r"\d{10}", first) or spreadsheet_moment(first))
        if column != time and (is_stamp or (":" in first and is_date(first)) or _CLOCK.fullmatch(first)):
            dates = np.full(len(rows), math.nan)
            for row, seconds in enumerate(_seconds(table, rows, column, options)):
                dates[row] = seconds
            if ratio := _ratio(column, *_moves(dates, t)):
                return ratio
    return None


def _seconds(table: Table, rows: Opening, column: Column, options: LogOptions) -> Iterator[float]:
    """Stops where the order of day and month begins to matter."""
    try:
        clock, _ = time_reader(table, TimeColumn(column, None, None), "s", options)
        for cells in rows:
            try:
                yield clock(cells, None)
            except SampleRefused:
                yield math.nan
    except InputError:
        return


class Counters:
    """The columns that count charge, beside `charge`, which is the current's integral in Ah."""

    def __init__(self, table: Table, rows: Opening, charge: Array, options: LogOptions) -> None:
        counters = (
            column
            for column in table.columns
            if _ah_per_count(column) or (_direction(column) and "capacity" in words(column.title))
        )
        self._moves = {
            column: _moves(numbers_in(table, rows, column, options.decimal), charge)
            for column in islice(counters, _MOST_COUNTERS)
        }

    def ratio(self) -> Ratio | None:
        ratios = [
            _ratio(column, np.abs(counted) * scale, np.abs(own))
            for column, (counted, own) in self._moves.items()
            if (scale := _ah_per_count(column))
        ]
        return max(filter(None, ratios), key=lambda each: each.moves, default=None)

    def sign(self) -> tuple[float, str] | None:
        """The factor that makes discharge positive, and the counter that shows it."""
        directions = {column: _direction(column) for column in self._moves}
        # Alone, a column called "charge" may as well count what was drawn.
        if 1 not in directions.values():
            return None
        votes = {
            column: directions[column] * np.sign(own[counted > 0])
            for column, (counted, own) in self._moves.items()
            if directions[column]
        }
        every = np.concatenate(list(votes.values()))
        if len(every) < _FEWEST_MOVES or abs(every.mean()) < 0.9:
            return None
        return float(np.sign(every.mean())), max(votes, key=lambda column: len(votes[column])).title


def _ah_per_count(column: Column) -> float | None:
    unit = split_title(column)[1] or squash(column.unit_below)
    found = _AH.fullmatch(unit) if unit else _AMP_HOURS.search(" ".join(words(column.title)))
    return (1e-3 if found[1] else 1.0) if found else None


def _direction(column: Column) -> int:
    """1 for a counter of discharge, -1 for one of charge, and 0 for one of both."""
    said = words(column.title)
    return any(map(_OUT.fullmatch, said)) - any(map(_IN.fullmatch, said))


def _moves(witness: Array, own: Array) -> tuple[Array, Array]:
    """How far each went between the rows on which the witness moved, which may be a coarse one."""
    marks = np.flatnonzero(np.abs(np.diff(witness := held(witness))) > 0) + 1
    return np.diff(witness[marks]), np.diff(own[marks])


def _ratio(column: Column, counted: Array, own: Array) -> Ratio | None:
    """Resets, pauses and wrong rows are left out, as long as they are few."""
    counted, own = counted[usable := (counted > 0) & (own > 0)], own[usable]
    if len(own) < _FEWEST_MOVES:
        return None
    ratios = counted / own
    agree = np.abs(np.log2(ratios / np.median(ratios))) <= 1.1
    if agree.sum() < max(_FEWEST_MOVES, _AGREEING * len(own)):
        return None
    ratio = float(counted[agree].sum() / own[agree].sum())
    return Ratio(column.title, ratio, int(agree.sum())) if 0 < ratio < math.inf else None
