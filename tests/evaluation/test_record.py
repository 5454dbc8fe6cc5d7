"""Keeping score as an asset runs. All data is simulated."""

import json
from dataclasses import replace
from itertools import islice
from types import SimpleNamespace

import numpy as np
import pytest
from ordeal import MODEL as LINEAR
from short_life import MODEL as BIKE
from short_life import short_life

from pfstream import Tracker, simulate
from pfstream.evaluation.record import Scorekeeper, Tally
from pfstream.evaluation.scoring import Backtest, Criteria, score
from pfstream.evaluation.truth import Truth
from pfstream.ingest.logs import Run
from pfstream.prognosis.distribution import Summary
from pfstream.tracker.results import Event


class Unit:
    """Stands in for a tracker that always predicts the same length for the whole life."""

    def __init__(self):
        self.keeper, self.events = Scorekeeper(), []

    def step(self, age, says=(90, 100, 110), status="tracking", event=None, model="m"):
        low, median, high = (None if end is None else end - age for end in says)
        step = SimpleNamespace(asset="a", t=age, age=age, status=status, pack=None, misread=())
        step.model, step.remaining = SimpleNamespace(name=model), Summary(median, median, low, high)
        step.events = [Event("a", age, event, "")] if event else []
        self.events += [event.name for event in self.keeper.add(step)]
        self.keeper.take_changed()
        # Every step goes through a checkpoint, so that nothing can be left out of one.
        values, self.keeper = json.loads(json.dumps(self.keeper.to_values())), Scorekeeper()
        self.keeper.set_values(values)
        return self

    def live(self, length, fails=True, **how):
        for age in range(length + 1):
            self.step(age, status="failed" if fails and age == length else "tracking", **how)
        return self

    def reset(self):
        self.events += [event.name for event in self.keeper.reset("a", None)]
        return self

    @property
    def total(self):
        tally = Tally.total(self.keeper.record.models.values())
        return tally.runs, tally.error and round(tally.error, 9), tally.coverage


@pytest.mark.parametrize(
    ("length", "fails", "says", "expected"),
    [
        (100, True, (90, 105, 110), (1, 0.05, 1.0)),
        (80, True, (90, 100, 110), (1, 0.25, 0.0)),
        (100, True, (10, None, None), (1, 2.0, 1.0)),
        (100, True, (98, 99.5, 99.5), (1, 0.005, 1.0)),  # the end came between the last two samples
        (50, False, (90, 100, 110), (0, None, None)),
        (109, False, (90, 100, 110), (0, None, None)),
        (125, False, (90, 100, 110), (1, 0.2, 0.0)),
    ],
)
def test_a_run_is_judged_if_it_ends_or_outlives_its_interval(length, fails, says, expected):
    unit = Unit().live(length, fails, says=says)
    assert unit.total == (expected if fails else (0, None, None))
    assert unit.reset().total == expected


def test_a_failure_that_clears_and_a_replacement_that_is_undone_are_taken_back():
    unit = Unit().live(50)
    assert unit.total == (1, 1.0, 0.0)
    assert unit.step(51, event="failure_cleared").total == (0, None, None)
    for age in range(52, 126):
        unit.step(age)
    assert (unit.step(0, event="part_replaced").total, unit.keeper.life) == ((1, 0.2, 0.0), 2)
    assert unit.step(1).step(126, event="replacement_undone").total == (0, None, None)
    assert (unit.step(200, status="failed").reset().total, unit.keeper.life) == ((1, 0.5, 0.0), 2)


def test_each_model_is_judged_on_its_own_answers():
    unit = Unit().live(100, model="old").reset().live(50, fails=False, says=(5, 6, 7), model="old")
    for age in range(51, 101):
        unit.step(age, status="failed" if age == 100 else "tracking", model="new")
    assert unit.keeper.record.models == {"old": (1, 5, 5, 0.0), "new": (1, 3, 3, 0.0)}


def test_the_warning_comes_with_the_third_miss_in_five_runs_and_goes_with_the_fourth_hit():
    unit, told = Unit(), []
    for length in 40, 100, 40, 100, 40, 40, 100, 100, 100, 100:
        unit.live(length).reset().live(10, fails=False).reset()
        told.append(unit.events[:])
    assert told == [[]] * 4 + [["intervals_missing"]] * 5 + [["intervals_missing", "intervals_holding"]]


def test_a_worn_units_score_is_the_offline_scorers():
    tracker, keeper, steps = Tracker(LINEAR), Scorekeeper(), []
    life = list(simulate(LINEAR, 3))
    beyond = (replace(life[-1], t=life[-1].t + k, values={"value": 1.02}) for k in range(1, 99))
    for step in map(tracker.step, (*life, *beyond)):
        keeper.add(step)
        steps.append(step)
        if step.status == "failed":
            break
    t = np.array([step.t for step in steps])
    left = np.array([step.remaining or [None] * 4 for step in steps], dtype=float)
    _, median, low, high = np.nan_to_num(left, nan=np.inf).T
    offline = score(
        Backtest(t, median, (low, high)), Truth(Run("life", "h", t, {}, 0), t[-1], True, ""), Criteria()
    )
    (tally,) = keeper.record.models.values()
    assert (tally.runs, tally.coverage) == (1, offline.coverage)
    assert tally.error == pytest.approx(offline.error, abs=0.02)
    assert len(keeper.run.answers) <= 83 < len(steps)


def test_each_discharge_is_a_run_of_its_time_under_load_and_a_night_parked_is_no_part_of_it():
    life = short_life(3)
    at = next(k for k, sample in enumerate(life) if k > 6 and sample.values["current"] > 0)
    rest = {"current": 0.0, "voltage": life[at].values["voltage"] + 1.5}
    parked = [replace(life[at], t=life[at].t + 240 * k, values=rest) for k in range(1, 31)]
    later = [replace(sample, t=sample.t + 240 * 30) for sample in islice(life, at + 1, None)]
    tracker, keeper, runs, durations = Tracker(BIKE), Scorekeeper(), {}, []
    for step in map(tracker.step, (*life[: at + 1], *parked, *later)):
        keeper.add(step)
        runs |= {run.number: run.to_message() for run in keeper.take_changed()}
        durations += [e.figures["duration_s"] for e in step.events if e.name == "discharge_ended"]
    assert [run["outcome"] for run in runs.values()] == ["ended"] * 3
    assert [run["used"] for run in runs.values()] == pytest.approx(durations)
    assert runs[1]["used"] == pytest.approx(runs[1]["end"] - runs[1]["t"] - 240 * 30, abs=240)
    assert keeper.record.models["ebike"].runs == 3


def test_a_run_says_that_it_went_on_after_a_failure():
    unit = Unit().live(50)
    assert not unit.keeper.run.to_message()["went_on"]
    assert unit.step(51).keeper.run.to_message()["went_on"]


def test_a_fleets_total_does_not_depend_on_the_order_of_its_assets():
    tallies = [Tally(1, 5, 4, error) for error in (0.1, 0.2, 0.3)]
    assert Tally.total(tallies) == Tally.total(tallies[::-1]) == Tally(3, 15, 12, 0.6)
    assert Tally.total([]) == Tally()
