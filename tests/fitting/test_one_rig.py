"""`indicator` on one machine's own past. The features are simulated."""

import numpy as np
import pytest

from pfstream import Sample, Tracker
from pfstream.errors import InputError
from pfstream.fitting.indicators.one_rig import fit_one_rig
from pfstream.ingest.logs import Run
from pfstream.model import build_model, load_model

HOURS = np.arange(300.0)
LIFE = np.interp(HOURS, [150, 300], [1.0, 4.5]) + 0.05 * np.random.default_rng(0).standard_normal(300)


def fitted(readings, feature="rms", limit=4.5):
    return fit_one_rig(Run("rig.csv", "h", HOURS[: len(readings)], {"rms": readings}, 0), feature, limit)


def last_step(table, readings):
    tracker = Tracker(build_model(table, "rig"))
    return [tracker.step(Sample(float(t), {"rms": x})) for t, x in enumerate(readings.tolist())][-1]


@pytest.mark.parametrize(
    ("rows", "verdict"), [(8, "no trend yet"), (140, "no trend yet"), (220, "has begun")]
)
def test_any_stretch_gives_the_healthy_level_and_an_answer_that_holds(rows, verdict):
    table, summary = fitted(LIFE[:rows])
    assert verdict in summary[-1]
    assert table["parameters"]["healthy"] == pytest.approx([1.0, 1.05], abs=0.08)
    assert table["parameters"]["measurement_sd"] == pytest.approx(0.05, rel=0.15 if rows > 100 else 0.6)
    left = last_step(table, LIFE[:240]).remaining
    assert left.low < 61 < left.high < 450


def test_tracking_that_starts_after_the_stretch_knows_its_level_and_its_age():
    table = fitted(LIFE[:140]).model
    assert last_step(table, LIFE[140:148]).remaining.low == pytest.approx(139 / 39, rel=0.3)
    worn = last_step(table, LIFE[225:240])
    assert worn.trend
    assert worn.estimate["wear"].mean == pytest.approx(0.6, abs=0.05)
    assert worn.remaining.low < 61 < worn.remaining.high


def test_running_in_is_no_trend_though_it_is_above_the_healthy_level():
    readings = LIFE[:140] + np.exp(-HOURS[:140] / 25)
    assert last_step(fitted(readings).model, readings[:20]).trend is False


def test_a_limit_under_the_level_is_a_feature_that_falls():
    table = fit_one_rig(Run("pump", "h", HOURS[:99], {"flow": 60 - LIFE[:99]}, 0), "flow", 50.0).model
    assert table["hazard"]["direction"] == "falling"
    assert table["parameters"]["healthy"] == pytest.approx([59.0, 58.95], abs=0.08)


@pytest.mark.parametrize(
    ("rows", "feature", "limit", "words"),
    [(50, "rsm", 4.5, "did you mean rms"), (50, "rms", 0.5, "no worse than"), (3, "rms", 4.5, "only 3")],
)
def test_what_cannot_be_used_is_explained(rows, feature, limit, words):
    with pytest.raises(InputError, match=words):
        fitted(LIFE[:rows], feature, limit)


def test_the_command_writes_a_model_whose_replay_says_no_trend(quick_cli, tmp_path):
    log, model, report = (tmp_path / name for name in ("healthy.csv", "rig.toml", "rig.html"))
    np.savetxt(log, np.column_stack([HOURS, LIFE, -LIFE])[:60], "%g", ",", header="time_h,rms,x", comments="")
    assert (
        "no trend yet"
        in quick_cli("indicator", log, "--threshold", "rms=4.5", "-o", model, "--report", report).stdout
    )
    assert load_model(model).settings.indicator.names == ("rms",)
    assert "The feature so far" in report.read_text(encoding="utf-8")
    assert "No trend yet" in quick_cli("replay", log, "--model", model).stdout
