"""An asset's journal as a log: the samples of one life, each once, in the order in which they came.

Its history can be written too, whole or as a table of states.
"""

import csv
import json
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np

from pfstream.errors import InputError, SampleRefused
from pfstream.indicators.windows import WindowCutter
from pfstream.ingest.columns.motion_titles import MOTION
from pfstream.ingest.live.payloads import (
    LEVELS,
    Fields,
    read_sample,
    require_object,
    split_records,
)
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.service.storage.history import Selection, read_history
from pfstream.service.storage.lives import find_lives
from pfstream.service.storage.records import digest_of
from pfstream.service.storage.store import Store, has_store
from pfstream.settings import suggest

COLUMN_NAMES = {"current": "current_a", "voltage": "voltage_v"}
# Kept whatever the model reads, because the log may be for fitting a better one.
USUAL_FIELDS = ("current", "voltage", "temperature_c", "value")


def _store_with(folder: Path, asset: str) -> tuple[Store, str]:
    """With the key under which the asset is stored."""
    if not has_store(folder):
        raise InputError(f"{folder}: there is no store here; give the daemon's --state-dir")
    store = Store(folder, read_only=True)
    if asset not in (assets := {name: key for key, name in store.ids().items()}):
        store.close()
        cure = suggest(asset, list(assets)) if assets else "it is empty"
        raise InputError(f"{asset!r:.220}: the journal in {folder} has no such asset; {cure}")
    return store, assets[asset]


def history_of(folder: Path, asset: str, life: int | None) -> dict[str, list[dict[str, Any]]]:
    store, key = _store_with(folder, asset)
    with closing(store):
        rows = store.history(key)
    lives = [item["life"] for items in read_history(rows, Selection()).values() for item in items]
    if not lives:
        raise InputError(f"{asset}: it has no history yet; that begins with the next sample that is tracked")
    if life is not None and life not in lives:
        raise InputError(
            f"--life {life}: the history has lives {min(lives)} to {max(lives)} of {asset}; pick one"
        )
    return read_history(rows, Selection(life=life))


def write_states(file: TextIO, states: list[dict[str, Any]]) -> None:
    """A row for each state, with columns such as `soc_mean` and `remaining_low`."""
    rows = [dict(_cells(state)) for state in states]
    table = csv.DictWriter(file, list({name: None for row in rows for name in row}), lineterminator="\n")
    table.writeheader()
    table.writerows(rows)


def _cells(fields: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in fields.items():
        if isinstance(value, dict):
            yield from _cells(value, "" if name == "estimate" and not prefix else f"{prefix}{name}_")
        elif value is not None:
            yield prefix + name, " ".join(value) if isinstance(value, list) else value


class Export:
    """Reads the store as it is at one moment, so the daemon may go on writing."""

    def __init__(self, folder: Path, asset: str, life: int | None = None) -> None:
        (self._store, self._key), self._asset = _store_with(folder, asset), asset
        stored = self._store.assets()[self._key]
        self.is_pruned = bool(stored.pruned)
        self.skipped = Counter[str]()
        self.lives = find_lives(self._store, self._key)
        if not self.lives:
            raise InputError(f"{asset}: the journal holds no sample of it; see its events for the reason")
        first, last = min(self.lives), max(self.lives)
        self.life = last if life is None else life
        if self.life not in self.lives:
            raise InputError(f"--life {life}: the journal has lives {first} to {last} of {asset}; pick one")
        present = stored.reads or '{"measurement": "value", "inputs": [], "time_unit": "s"}'
        reads = dict(self.lives[self.life].reads or json.loads(present))
        self._window, self._rate_hz = reads.pop("window", None), reads.pop("sample_rate_hz", None)
        self._model = Fields(**reads)

    def close(self) -> None:
        self._store.close()

    def columns(self) -> list[str]:
        """Raises `InputError` if there is nothing for a table."""
        present = {name for sample in self._samples() if sample.signal is None for name in sample.values}
        if not present:
            has_waveforms = any(sample.signal is not None for sample in self._samples())
            cure = "it sends waveforms, so give -o FILE.npz" if has_waveforms else "see its events for why"
            raise InputError(f"{self._asset}: life {self.life} has no readings for a table; {cure}")
        model = self._model
        order = (*model.inputs, *model.features, *LEVELS, model.measurement, *USUAL_FIELDS)
        return [name for name in dict.fromkeys(order) if name in present]

    def write_table(self, file: TextIO, names: list[str]) -> int:
        unit, rows = self._model.time_unit, 0
        clock = "cycle" if unit == "cycle" else f"time_{unit}"
        print(clock, *(COLUMN_NAMES.get(name, name) for name in names), sep=",", file=file)
        held: dict[str, float] = {}
        lasting = set(self._model.inputs) - MOTION.keys()
        for sample in self._samples():
            if sample.signal is not None:
                self.skipped["waveform"] += 1
                continue
            # Live, an absent input keeps its last value. In a log, a blank one spoils the row.
            values = held | dict(sample.values)
            held = {name: x for name, x in values.items() if name in lasting and math.isfinite(x)}
            cells = (values.get(name, math.nan) for name in names)
            print(repr(sample.t), *("" if math.isnan(x) else repr(x) for x in cells), sep=",", file=file)
            rows += 1
        return rows

    def windows(self) -> list[Sample]:
        """The life's waveform windows. Raises `InputError` if there are none."""
        seconds = SECONDS_PER_UNIT.get(self._model.time_unit, 1.0)
        cutter, cut = WindowCutter(self._window, self._rate_hz, seconds), []
        for sample in self._samples():
            try:
                cut += [replace(window, t=window.t * seconds) for window in cutter.cut(sample)]
            except SampleRefused as refusal:
                self.skipped[refusal.reason] += 1
        shapes = Counter(window.signal.shape for window in cut if window.signal is not None)
        if not shapes:
            raise InputError(f"{self._asset}: life {self.life} has no waveforms; write a .csv file")
        ((usual, count),) = shapes.most_common(1)
        self.skipped += Counter({"of another shape": len(cut) - count})
        return [window for window in cut if window.signal is not None and window.signal.shape == usual]

    def write_windows(self, file: BinaryIO, windows: list[Sample]) -> int:
        rate = next((window.sample_rate_hz for window in windows if window.sample_rate_hz), self._rate_hz)
        arrays: dict[str, Any] = {
            "time_s": [window.t for window in windows],
            "signal": [window.signal for window in windows],
        }
        for name in dict.fromkeys(name for window in windows for name in window.values):
            arrays[name] = [window.values.get(name, math.nan) for window in windows]
        arrays |= {"sample_rate_hz": [rate]} if rate else {}
        np.savez(file, **arrays)
        return len(windows)

    def _samples(self) -> Iterator[Sample]:
        self.skipped.clear()
        fields = replace(self._model, inputs={*self._model.inputs, *USUAL_FIELDS})
        life, seen = self.lives[self.life], set()
        for entry in self._store.entries_of(self._key, after=int(life.after[0]) - 1):
            if entry.position > life.last[0]:
                break
            records: list[object] = []
            try:
                if entry.channel == "refusal":
                    raise entry.refusal
                records = split_records(entry.payload) if entry.channel == "sample" else []
            except SampleRefused as refusal:
                self.skipped[refusal.reason] += 1
            for place, record in enumerate(records, 1 - len(records)):
                if not life.after < (entry.position, place) <= life.last:
                    continue
                if (sample := self._read(record, fields, entry.arrived)) is None:
                    continue
                if (digest := digest_of(sample)) in seen:
                    self.skipped["duplicate"] += 1
                else:
                    seen.add(digest)
                    yield sample

    def _read(self, record: object, fields: Fields, arrived: float) -> Sample | None:
        # The daemon ignored a bad field that its model does not read, so the export must accept it too.
        for attempt in fields, self._model:
            try:
                return read_sample(require_object(record), attempt, arrived)
            except SampleRefused as refusal:
                reason = refusal.reason
        self.skipped[reason] += 1
        return None
