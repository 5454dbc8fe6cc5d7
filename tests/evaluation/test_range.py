"""Scores of the range. The rides are simulated, at speeds that make each true distance plain."""

from dataclasses import replace

import numpy as np
import pytest
from short_life import KMH, MODEL, ridden, short_life

from pfstream.evaluation.comparison import Variant, compare
from pfstream.evaluation.discharges import rows_of
from pfstream.evaluation.output import json_of, lines_of
from pfstream.evaluation.scoring import Backtest, Criteria, in_distance, score
from pfstream.evaluation.truth import Truth, find_truths
from pfstream.ingest.logs import Run
from pfstream.reports.predictions import comparison_report


def log_of(samples):
    values = {name: np.array([each.values[name] for each in samples]) for name in samples[0].values}
    return Run("log.csv", "s", np.array([each.t for each in samples]), values, 0)


def compared(run, *ends):
    truths = find_truths([run], MODEL, outcome="failed", ends=ends)
    return compare(MODEL, [(Variant("auto", {}), MODEL)], truths, Criteria((0.5, 0.8)))


def test_the_range_is_judged_at_shares_of_the_distance_not_of_the_time():
    # It covers 8 km in the first half of the time, and 2 km in the second.
    t, km = np.arange(5.0), 100 + np.array([0, 5, 8, 8, 10.0])
    left = np.array([0, 6, 2, 1.5, 0])
    record = Backtest(t, t, range_km=Backtest(km, left, (left - 0.75, left + 0.75)))
    truth = Truth(Run("", "s", t, {}, 0), 4.0, True, "")
    scores = score(*in_distance(record, truth), Criteria((0.5, 0.9)))
    assert scores[:4] == pytest.approx([(1 + 0.5) / 2 / 10, (1 / 5 + 0.5 / 2) / 2, 0.5, 0.15])
    for unknown in replace(truth, failed=False), replace(truth, end=5.0):
        assert score(*in_distance(record, unknown), Criteria()).error is None


def test_each_discharge_has_its_range_scored_and_its_time_scored_as_without_a_speed():
    plain, comparison = (compared(log_of(life)) for life in (short_life(3), ridden(short_life(3))))
    without, found = json_of(plain), json_of(comparison)
    for run in found["runs"]:
        assert run["distance_km"] == pytest.approx(KMH * (run["end"] - run["start"]) / 3600)
    tracked, gauge = found["variants"]
    assert tracked["error"] == without["variants"][0]["error"]
    assert tracked["range_km"]["error"] < 0.15 and len(tracked["runs"][2]["range_km"]["checkpoints"]) == 2
    # At a steady speed, the gauge's range is its time left in other units.
    assert gauge["range_km"]["error"] == pytest.approx(gauge["error"])
    assert gauge["range_km"]["coverage"] is None

    table = [line.split() for line in lines_of(comparison)]
    row = table[[line[:1] for line in table].index(["range"]) + 1]
    assert row[:3] == ["auto", "*", f"{tracked['range_km']['error']:.1%}"]
    assert "<th>range</th>" in comparison_report(comparison)
    assert "range" not in "".join(lines_of(plain))
    assert without["variants"][0]["range_km"] is without["runs"][0]["distance_km"] is None


def test_a_single_ride_is_scored_up_to_its_stated_end():
    run = log_of(ridden(short_life(3)))
    found = json_of(compared(rows_of(run, slice(12)), "2400"))
    assert found["runs"][0]["distance_km"] == pytest.approx(KMH * 2400 / 3600)
    assert found["variants"][0]["runs"][0]["range_km"]["checkpoints"][0]["covered"] == pytest.approx(10)
