"""What happens to a pack in real use, played on measured discharges."""

import math
from functools import cache

import numpy as np
import pytest

from pfstream import Sample, Tracker
from pfstream.checkpoint import dump, load
from pfstream.fitting.battery.circuit import fit_battery
from pfstream.fitting.battery.nameplate import from_nameplate
from pfstream.fitting.outcome import decide
from pfstream.ingest.logs import read_runs
from pfstream.model import build_model
from pfstream.settings import merge

CHEAP = {"filter": {"particles": 500}, "prediction": {"paths": 200}}
# For tests that look only at the estimate and the events, which no prediction changes.
SELDOM = CHEAP | {"update": {"threshold": 0.0}}
CELLS = {
    "nca": (["panasonic/25c_cycle1", "panasonic/25c_hwfta"], 2.5, "panasonic/25c_us06", 2700),
    "lfp": (["a123_lfp/25c_hwycol", "a123_lfp/25c_fsae"], 2.0, "a123_lfp/30c_nycc", 1500),
}


@cache
def read(path):
    inputs = {"current": None, "temperature_c": 25.0}
    return read_runs([path], time_unit="s", measurement="voltage", inputs=inputs)[0]


def rows_of(path):
    """Columns of time, current, voltage and temperature."""
    run = read(path)
    return np.column_stack([run.t, *(run.values[name] for name in ("current", "voltage", "temperature_c"))])


def track(model, rows, tracker=None):
    tracker = tracker or Tracker(model, seed=1)
    names = ("current", "voltage", "temperature_c")
    return [tracker.step(Sample(t, dict(zip(names, rest, strict=True)))) for t, *rest in rows.tolist()]


def events(steps):
    return [event.name for step in steps for event in step.events]


def soc(step):
    return step.estimate["soc"].mean


def later(rows, by):
    return rows + np.array([by, 0, 0, 0])


class Cell:
    def __init__(self, data, name):
        fit_logs, cut_off, log, self.until = CELLS[name]
        lives = [decide(read(data / f"discharge/{each}.csv"), "voltage", cut_off) for each in fit_logs]
        self.model = build_model(merge(fit_battery(lives, cut_off).model, CHEAP), name)
        self.whole = rows_of(data / f"discharge/{log}.csv")
        self.rows = self.whole[self.whole[:, 0] <= self.until]
        self.clean, self._saved, tracker = [], {}, Tracker(self.model, seed=1)
        for part in np.array_split(self.rows, 20):
            self.clean += track(self.model, part, tracker)
            self._saved[len(self.clean)] = dump(tracker)

    def track(self, rows):
        """The same as tracking them all, but the rows that they share with the clean log are done already."""
        shared = max((n for n in self._saved if np.array_equal(rows[:n], self.rows[:n])), default=0)
        tracker = load(self._saved[shared], self.model) if shared else None
        return self.clean[:shared] + track(self.model, rows[shared:], tracker)

    def resting(self, start, seconds, soc, current=0.0, every=10.0):
        """A pack at rest or on a charger, by the model's own curves."""
        t = np.arange(every, seconds, every)
        dynamics = self.model.dynamics
        ocv, *resistances, _ = dynamics.curves(soc - current * t / 3600 / dynamics.capacity_ah)
        return np.column_stack([start + t, 0 * t + current, ocv - current * sum(resistances), 0 * t + 25])


cell_named = cache(Cell)


@pytest.fixture(params=CELLS)
def cell(request, data):
    return cell_named(data, request.param)


@pytest.fixture
def nca(data):
    return cell_named(data, "nca")


def spikes(rows, capacity):
    rows[50::97, 2] *= np.resize([0.5, 1.2, 0.0, 0.7, 0.9], len(rows[50::97]))
    return rows


def power_off_tail(rows, capacity):
    t, _, voltage, temperature = rows[-1]
    return np.vstack([rows, [[t + k, 0.0, voltage * 0.93**k, temperature] for k in range(1, 30)]])


def missing_voltages(rows, capacity):
    rows[np.random.default_rng(0).random(len(rows)) < 0.5, 2] = math.nan
    rows[600:900, 2] = math.nan
    return rows


def ten_minute_gap(rows, capacity):
    start = rows[(rows[:, 0] > 650) & (rows[:, 1] > 1.0), 0][0]
    return rows[(rows[:, 0] <= start) | (rows[:, 0] > start + 600)]


def offset_up(rows, capacity):
    return rows + np.array([0, 0.02 * capacity, 0, 0])


def offset_down(rows, capacity):
    return rows - np.array([0, 0.02 * capacity, 0, 0])


def one_in_ten_seconds(rows, capacity):
    return rows[(len(rows) - 1) % 10 :: 10]


@pytest.mark.parametrize(
    "spoil",
    [spikes, power_off_tail, missing_voltages, ten_minute_gap, offset_up, offset_down, one_in_ten_seconds],
)
def test_a_spoilt_log_gives_about_the_clean_answer(cell, spoil):
    steps = cell.track(spoil(cell.rows.copy(), cell.model.dynamics.capacity_ah))
    assert steps[-1].remaining.median == pytest.approx(cell.clean[-1].remaining.median, rel=0.15)
    assert events(steps) == (["sensor_fault", "sensor_recovered"] if spoil is missing_voltages else [])
    assert soc(steps[-1]) == pytest.approx(soc(cell.clean[-1]), abs=0.04)


@pytest.mark.parametrize("start", [700, 1500, 2300])
def test_it_starts_at_any_soc_under_load(nca, start):
    start += int(np.argmax(nca.rows[start:, 1] > 3.0))
    steps = track(nca.model, nca.rows[start : start + 300])
    first, truth = steps[0].estimate["soc"], soc(nca.clean[start])
    assert first.low < truth < first.high and abs(first.mean - truth) < 0.12
    assert soc(steps[-1]) == pytest.approx(soc(nca.clean[start + 299]), abs=0.03)


def test_on_a_flat_curve_it_admits_that_it_does_not_know_the_soc(data):
    lfp = cell_named(data, "lfp")
    estimate = track(lfp.model, lfp.rows[900:960])[-1].estimate["soc"]
    assert estimate.low < soc(lfp.clean[959]) < estimate.high and estimate.sd > 0.03


def test_parking_is_idle_and_neither_dilutes_the_load_nor_uses_up_time(nca):
    stop = 1805
    parked = nca.resting(nca.rows[stop, 0], 3600, soc(nca.clean[stop]))
    steps = nca.track(np.vstack([nca.rows[: stop + 1], parked, later(nca.rows[stop + 1 :], 3600)]))
    early, late = steps[stop + 30], steps[stop + len(parked)]
    assert (early.status, late.status, steps[-1].status) == ("idle", "idle", "tracking")
    assert late.remaining.median == pytest.approx(early.remaining.median, rel=0.05)
    assert late.remaining.median == pytest.approx(nca.whole[-1, 0] - nca.rows[stop, 0], rel=0.15)
    assert steps[-1].remaining.median == pytest.approx(nca.clean[-1].remaining.median, rel=0.1)
    assert events(steps) == []


def test_on_a_flat_curve_a_gap_between_two_stops_leaves_the_soc_in_doubt(data):
    lfp = cell_named(data, "lfp")
    estimate = lfp.track(lfp.rows[(lfp.rows[:, 0] < 650) | (lfp.rows[:, 0] > 1250)])[-1].estimate["soc"]
    assert estimate.low < soc(lfp.clean[-1]) < estimate.high


def test_a_gap_in_which_the_pack_was_parked_costs_no_charge(cell):
    stop = next(k for k in range(600, 1300) if np.abs(cell.rows[k - 5 : k + 2, 1]).max() < 0.08)
    steps = cell.track(np.vstack([cell.rows[:stop], later(cell.rows[stop:1400], 600)]))
    assert soc(steps[-1]) == pytest.approx(soc(cell.clean[1399]), abs=0.04)


def test_a_pack_that_has_only_been_parked_answers_from_the_usual_load(nca):
    full, half = (track(nca.model, nca.resting(0, 400, level))[-1] for level in (0.95, 0.5))
    assert full.status == "idle" and 1.8 < full.remaining.median / half.remaining.median < 2.5


def test_what_was_learnt_carries_over_a_charge(nca):
    """The model is of a pack 40% larger than this one."""
    model = build_model(merge(from_nameplate("nca", 1, 4.0, 2.5), CHEAP), "label")
    ridden = nca.whole[:4000]
    capacity = nca.model.dynamics.capacity_ah
    used = float(ridden[1:, 1] @ np.diff(ridden[:, 0])) / 3600
    charge = nca.resting(ridden[-1, 0], used / 1.5 * 3600, 0.99 - used / capacity, current=-1.5)
    rest = nca.resting(charge[-1, 0], 600, 0.99)
    steps = track(model, np.vstack([ridden, charge, rest, later(nca.whole[:900], rest[-1, 0] + 1)]))
    assert steps[len(ridden) + len(charge) // 2].status == "charging"
    assert events(steps) == ["discharge_ended"]
    first, second = steps[899], steps[-1]
    assert first.estimate["capacity_ah"].sd > 3 * second.estimate["capacity_ah"].sd
    assert second.estimate["capacity_ah"].mean == pytest.approx(2.9, rel=0.1)
    assert second.remaining.median == pytest.approx(nca.whole[-1, 0] - nca.whole[899, 0], rel=0.15)


@pytest.mark.parametrize(
    ("pause", "event"), [(1, "pack_swapped"), (60, "pack_swapped"), (30_000, "recharged")]
)
def test_a_full_pack_in_place_of_a_used_one_is_recognised(nca, pause, event):
    steps = nca.track(np.vstack([nca.rows, later(nca.rows[:200], nca.until + pause)]))
    assert events(steps) == [event, "discharge_ended"]
    assert soc(steps[-1]) == pytest.approx(soc(nca.clean[199]), abs=0.03)


def test_the_cut_off_is_a_failure_until_the_pack_is_charged(data):
    lfp = cell_named(data, "lfp")
    charge = lfp.resting(lfp.whole[-1, 0], 900, 0.06, current=-2.5)
    steps = lfp.track(np.vstack([lfp.whole, charge]))
    assert [step.status for step in steps[: len(lfp.whole)]][-3:] == ["tracking", "failed", "failed"]
    assert steps[-1].status == "charging" and steps[-1].remaining.median > 100


def test_a_current_of_the_wrong_sign_is_announced(cell):
    assert "wrong_sign" in events(track(cell.model, cell.rows[:300] * [1, -1, 1, 1]))


def test_a_steady_current_of_the_wrong_sign_is_announced(nca, data):
    rows = rows_of(data / "discharge/panasonic/25c_const_1c.csv")[:100]
    assert "wrong_sign" in events(track(nca.model, rows * [1, -1, 1, 1]))


@pytest.mark.parametrize("times", [10.0, 1.3, 1 / 1.3, 0.1])
def test_a_model_for_another_pack_voltage_is_announced(nca, times):
    assert "wrong_voltage" in events(track(nca.model, nca.rows[:300] * [1, 1, times, 1]))


@pytest.mark.parametrize(("label", "most_error"), [(3.0, 0.10), (4.5, 0.15)])
def test_a_model_from_the_label_learns_the_rest(data, label, most_error):
    model = build_model(from_nameplate("nmc", 1, label, 2.8), "label")
    steps, end = track(model, rows_of(data / "discharge/lg_hg2/25c_us06.csv")), 3326
    for share in (0.6, 0.8, 0.9):
        step = next(step for step in steps if step.t >= share * end)
        assert step.t + step.remaining.median == pytest.approx(end, rel=most_error)
        assert step.remaining.low < end - step.t < step.remaining.high
    assert next(step.t for step in steps if step.status == "failed") == pytest.approx(end, abs=2)


@pytest.mark.parametrize(("ride", "cells", "label"), [("begode_2", 30, 30.0), ("inmotion_10", 56, 20.0)])
def test_a_real_ride_has_a_steady_soc_and_no_false_failure(data, ride, cells, label):
    model = build_model(merge(from_nameplate("nmc", cells, label), SELDOM), "label")
    steps = track(model, rows_of(data / f"rides/{ride}.csv"))
    levels = np.array([soc(step) for step in steps])
    assert events(steps) == []
    assert np.abs(np.diff(levels[30:])).max() < 0.02
    assert (levels - np.minimum.accumulate(levels))[30:].max() < 0.05 and levels[0] - levels[-1] > 0.2
