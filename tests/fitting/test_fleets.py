"""`indicator` on fleets with several sensors. The pumps are simulated; the turbofans are NASA's C-MAPSS."""

import csv
import json
import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from simulated_fleet import LIFE, LOAD_EFFECT, NOISE, SENSORS, pump, rows_of, write

from pfstream import InputError, Sample, SampleRefused, Tracker, load_model
from pfstream.checkpoint import dump, load
from pfstream.evaluation.scoring import mean_scores, predict_at, quick_score, samples_of
from pfstream.evaluation.truth import Truth
from pfstream.fitting.indicators import conditions, validation
from pfstream.fitting.indicators.choice import Request, learn_machine
from pfstream.fitting.indicators.feature_runs import read_feature_runs
from pfstream.fitting.indicators.pca import Threshold
from pfstream.model import build_model
from pfstream.settings import merge

REGIMES = (900, 1200, 1800)


def learn(runs, scored=4, **request):
    """With little cross-validation, which is most of the time."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(validation, "MOST_UNITS", scored)
        return learn_machine(runs, {}, Request(**{"method": "fleet-curve"} | request))


def model_of(learnt):
    return build_model(merge(learnt.model, validation.QUICK), "pumps")


@cache
def pumps(speeds=None):
    return model_of(learn([pump(seed, speeds=speeds) for seed in range(30)]))


def last_step(model, run):
    *_, step = predict_at(model, list(samples_of(run)), [run.t[-1]])
    return step


def width(step):
    return step.remaining.high - step.remaining.low


def test_two_fault_modes_are_told_apart_and_the_intervals_hold():
    assert len(pumps().dynamics.other_measurements) == 1
    unseen = [pump(seed) for seed in range(100, 124)]
    scores = [quick_score(pumps(), Truth(run, run.t[-1], True, ""), (0.6, 0.85)) for run in unseen]
    assert mean_scores(scores).coverage >= 0.85
    assert mean_scores(scores).error < 0.07  # age alone errs by about 0.15


@pytest.mark.parametrize(("fault", "most"), [("bearing", {"vibration"}), ("seal", {"leak", "pressure"})])
def test_the_state_names_the_sensors_that_move_the_index(fault, most):
    step = last_step(pumps(), rows_of(pump(100, fault), end=0.9))
    drivers = step.state_message()["drivers"]
    assert {each["name"] for each in drivers[: len(most)]} == most
    assert sum(each["part"] for each in drivers) == pytest.approx(step.estimate["value"].mean, rel=0.4)


@pytest.mark.parametrize("speeds", [None, REGIMES])
@pytest.mark.parametrize("order", [1, -1])
def test_conditions_are_found_and_leave_only_the_sensors_noise(speeds, order):
    runs = [pump(seed, speeds=speeds) for seed in range(12)]
    names = list(runs[0].values)[::order]
    found = conditions.find_conditions(runs, names, names)
    assert {name for name, column in found.columns.items() if column.acts} == {"speed", "ambient"}
    healthy = conditions.corrected(pump(100, speeds=speeds, wear_shows=0), found)
    assert [healthy.values[name].std() for name in SENSORS] == pytest.approx(NOISE, rel=0.3)


def test_a_load_that_drives_wear_drives_the_prediction():
    learnt = learn([pump(seed, loaded=True) for seed in range(24)], scored=12)
    load = learnt.model["indicator"]["conditions"]["columns"]["load"]
    assert load["wear"] / load["scale"] == pytest.approx(LOAD_EFFECT, rel=0.2)
    young, left = rows_of(pump(100), end=0.1), []
    for level in (0.2, 0.8):
        values = young.values | {"load": np.full(len(young.t), level)}
        values["current"] = values["current"] + 2 * (level - 0.5)
        left.append(
            last_step(model_of(learnt), replace(young, values=values)).remaining.median + len(young.t)
        )
    assert left[0] / left[1] == pytest.approx(math.exp(0.6 * LOAD_EFFECT), rel=0.2)


@pytest.mark.parametrize(("speeds", "new_speed"), [(None, 2600.0), (REGIMES, 2600.0)])
def test_an_unseen_condition_is_announced_and_widens_but_is_no_damage(speeds, new_speed):
    run, fast = rows_of(pump(101, speeds=speeds), end=0.5), rows_of(pump(101, speeds=[new_speed]), end=0.5)
    usual = last_step(pumps(speeds), run)
    for name, column in run.values.items():
        column[-15:] = fast.values[name][: len(column)][-15:]
    tracker = Tracker(pumps(speeds))
    steps = [tracker.step(sample) for sample in samples_of(run)]
    (event,) = [event for step in steps for event in step.events]
    assert event.name == "unseen_condition"
    assert "speed = 2600" in event.message
    assert width(steps[-1]) > 1.2 * width(usual)
    assert usual.remaining.low < steps[-1].remaining.median < usual.remaining.high


def test_between_two_regimes_is_unseen_too():
    runs = [pump(seed, speeds=REGIMES) for seed in range(6)]
    model = model_of(learn(runs, conditions=["speed"]))
    first = next(samples_of(pump(100, speeds=[1500])))
    assert [event.name for event in Tracker(model).step(first).events] == ["unseen_condition"]


def test_a_stopped_machine_is_idle_and_does_not_age():
    tracker = Tracker(pumps())
    before = [tracker.step(sample) for sample in samples_of(rows_of(pump(100), end=0.7))][-1]
    still = dict.fromkeys(("speed", "load", *SENSORS), 0.01) | {"ambient": 15.0, "temperature": 16.0}
    after = [tracker.step(Sample(before.t + k, still)) for k in range(1, 40)][-1]
    assert after.status == "idle"
    assert after.estimate["wear"] == before.estimate["wear"]


def test_stops_in_the_training_logs_are_left_out():
    runs = [pump(seed) for seed in range(6)]
    for name in ("speed", "load", "vibration", "current", "pressure"):
        runs[0].values[name][20:30] = 0.0
    assert "left out 10 rows in which the machine stood still" in learn(runs).summary


@pytest.mark.parametrize("clock_restarts", [False, True])
def test_a_unit_joined_late_in_life(clock_restarts):
    whole = pump(103)
    run = rows_of(whole, 0.8, 0.92)
    left = last_step(pumps(), replace(run, t=run.t - clock_restarts * (run.t[0] - 1))).remaining
    assert left.low < whole.t[-1] - run.t[-1] < left.high < 0.25 * LIFE


def test_a_replaced_unit_begins_a_new_life():
    old, new, tracker = pump(100), rows_of(pump(102), end=0.2), Tracker(pumps())
    steps = [
        tracker.step(each) for run in (old, replace(new, t=new.t + old.t[-1])) for each in samples_of(run)
    ]
    assert "part_replaced" in [event.name for step in steps for event in step.events]
    assert steps[-1].remaining.median > 0.5 * LIFE


@pytest.mark.parametrize("absent", [False, True])
def test_without_a_sensor_it_uses_the_rest_and_widens(absent):
    whole = pump(100, "bearing")
    run = rows_of(whole, end=0.8)
    values = {name: column for name, column in run.values.items() if name != "vibration"}
    values |= {} if absent else {"vibration": np.full(len(run.t), math.nan)}
    step = last_step(pumps(), replace(run, values=values))
    assert step.remaining.low < whole.t[-1] - step.t < step.remaining.high
    assert width(last_step(pumps(), run)) < width(step) < 0.8 * LIFE
    assert "vibration" not in step.drivers


def test_readings_without_their_conditions_are_refused():
    with pytest.raises(SampleRefused, match="operating condition speed, ambient is missing"):
        Tracker(pumps()).step(Sample(1.0, dict.fromkeys(SENSORS[:4], 5.0)))


def test_a_missing_condition_costs_only_the_sensors_that_depend_on_it():
    run = rows_of(pump(100, "bearing"), end=0.9)
    run.values["ambient"][:] = math.nan
    assert list(last_step(pumps(), run).drivers)[:1] == ["vibration"]
    assert "temperature" not in last_step(pumps(), run).drivers


def test_an_unseen_condition_from_the_start_gets_the_fleets_life():
    step = last_step(pumps(), rows_of(pump(100, speeds=[2600]), end=0.1))
    assert step.remaining.median + step.t == pytest.approx(LIFE, rel=0.2)


def test_a_part_replaced_in_mid_life_is_not_taken_for_a_failure():
    old, new, tracker = rows_of(pump(100), end=0.75), rows_of(pump(102), end=0.4), Tracker(pumps())
    steps = [
        tracker.step(each) for run in (old, replace(new, t=new.t + old.t[-1])) for each in samples_of(run)
    ]
    assert "failed" not in {step.status for step in steps}
    assert steps[-1].remaining.median > 0.3 * LIFE


def test_blank_and_absurd_cells_cost_no_sensor(tmp_path):
    runs = [pump(seed) for seed in range(6)]
    truth = runs[2].values["vibration"][10:40].copy()
    runs[0].values["leak"][5], runs[2].values["vibration"][10:40] = -999.0, math.nan
    read, _, (note,) = read_feature_runs([write(run, tmp_path) for run in runs])
    assert note.endswith("30 of vibration, 1 of leak")
    assert abs(read[0].values["leak"][5] - 0.2) < 0.1
    assert np.std(read[2].values["vibration"][10:40] - truth) < 0.3 * np.std(truth)


def test_units_that_are_run_together_are_refused(tmp_path):
    texts = [write(pump(seed), tmp_path).read_text().splitlines() for seed in range(4)]
    (tmp_path / "all.csv").write_text(
        "\n".join([texts[0][0], *(line for text in texts for line in text[1:])])
    )
    with pytest.raises(InputError, match="--column unit=NAME"):
        read_feature_runs([tmp_path / "all.csv"])


def test_several_healthy_runs_give_a_rig_or_a_warning():
    healthy = [pump(seed, speeds=[1500], wear_shows=0) for seed in range(2)]
    assert learn(healthy, method="auto", threshold=Threshold(4.0, "vibration")).model["kind"] == "rig"
    assert "--threshold FEATURE=X" in learn(healthy, method="auto", conditions=["ambient"]).summary[-1]


def test_restored_at_every_sample_it_gives_the_same_messages():
    run, steady, restored = rows_of(pump(100), end=0.15), Tracker(pumps()), Tracker(pumps())
    run.values["leak"][3:6], run.values["speed"][8:10] = math.nan, 3000.0
    for sample in samples_of(run):
        restored = load(dump(restored), pumps())
        assert json.dumps(restored.step(sample).messages()) == json.dumps(steady.step(sample).messages())


def test_censored_units_are_found_and_lengthen_the_life():
    runs = [pump(seed) for seed in range(24)]
    runs[:3] = [rows_of(run, end=share) for run, share in zip(runs, (0.3, 0.5, 0.7), strict=False)]
    assert any(line.endswith(": pump0, pump1, pump2") for line in learn(runs).summary)

    ended = [rows_of(run, end=min(105.5 / len(run.t), 1.0)) for run in map(pump, range(30))]
    lives = [learn(ended, censored=told).model["parameters"]["modes"][-1]["life"] for told in ([], ["none"])]
    assert lives[0] == pytest.approx(np.median([len(pump(seed).t) for seed in range(30)]), rel=0.05)
    assert lives[0] > 1.05 * lives[1]


def test_it_says_so_when_nothing_beats_age():
    assert (
        "nothing clearly beats age alone"
        in learn([pump(seed, wear_shows=0) for seed in range(8)]).scores.note
    )


def test_one_rig_is_not_alarmed_by_a_faster_speed():
    healthy = pump(100, wear_shows=0)
    learnt = learn([healthy], threshold=Threshold(4.0, "vibration"), method="auto")
    assert "speed" in learnt.model["indicator"]["conditions"]["columns"]
    fast, tracker = pump(101, speeds=[1750], wear_shows=0), Tracker(model_of(learnt))
    assert not any(tracker.step(sample).trend for sample in samples_of(fast))


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        ({"conditions": ["sped"]}, "did you mean speed"),
        ({"censored": ["pump9"]}, "no run has that name"),
        ({"censored": ["pump*"]}, "no unit is left that failed"),
        ({"threshold": Threshold(3.0)}, "remove --threshold"),
    ],
)
def test_a_request_that_cannot_be_met(request_, message):
    with pytest.raises(InputError, match=message):
        learn([pump(seed) for seed in range(4)], **request_)


def test_the_command_compares_the_methods_and_its_model_replays(quick_cli, tmp_path, monkeypatch):
    monkeypatch.setattr(validation, "MOST_UNITS", 12)
    logs, model = [write(pump(seed), tmp_path) for seed in range(24)], tmp_path / "pumps.toml"
    said = quick_cli("indicator", *logs, "-o", model, "--report", tmp_path / "report.html").stdout
    assert {"fleet-curve", "pca", "age"} <= {line.split(" ")[0] for line in said.splitlines()}
    assert "age alone" in (tmp_path / "report.html").read_text()
    assert load_model(model).kind == "fleet-curve"
    scored = quick_cli("evaluate", write(pump(101), tmp_path), "--model", model).stdout
    assert "pump101.csv: failed at" in scored
    worn = write(rows_of(pump(100, "bearing"), end=0.9), tmp_path)
    said = quick_cli("replay", worn, "--model", model, "--report", tmp_path / "replay.html").stdout
    assert "moved most by vibration" in said
    assert "What moves the indicator most" in (tmp_path / "replay.html").read_text()


def test_a_turbofan_through_mosquitto_gives_what_its_replay_gives(
    data, quick_cli, mosquitto, launch, listen, tmp_path, monkeypatch
):
    monkeypatch.setattr(validation, "MOST_UNITS", 4)
    fleet, model = data / "machines" / "cmapss_fd002", tmp_path / "engine.toml"
    quick_cli("indicator", *sorted(fleet.glob("train_*.csv"))[:20], "--method", "fleet-curve", "-o", model)
    daemon = launch("run", "--model", model, "--broker", mosquitto.url).wait_ready()
    listener, rows = listen(mosquitto.port, "pfstream/e/#"), (fleet / "test_001.csv").read_text().splitlines()
    for row in csv.DictReader(rows):
        sample = {"t" if name == "cycle" else name: float(value) for name, value in row.items()}
        listener.send("pfstream/e/sample", json.dumps(sample))
    replay = quick_cli("replay", fleet / "test_001.csv", "--model", model, "--asset", "e", "--json")
    offline = [json.loads(line) for line in replay.stdout.splitlines()]
    assert listener.wait_for("pfstream/e/state", samples=len(rows) - 1) == offline[-1]
    assert listener.messages("pfstream/e/prediction") == [
        each for each in offline if each["type"] == "prediction"
    ]
    assert daemon.metric("pfstream_remaining_cycles", asset="e", bound="median") > 0
