"""Loads as they come: drains, pauses, steps, slow samples and many runs. Every input is simulated."""

from functools import cache

import numpy as np
import pytest

from pfstream import Sample, Tracker
from pfstream.checkpoint import dump, load
from pfstream.fitting.battery.nameplate import from_nameplate
from pfstream.forecast import Stage
from pfstream.forecast.loads import LoadForecast
from pfstream.model import build_model
from pfstream.settings import merge

MINUTE, HOUR, CAPACITY_AH = 60, 3600, 10.0
QUICK = {"filter": {"particles": 100}, "prediction": {"paths": 100, "steps": 20}}
KNOWN = {"parameters": {"capacity_sd": 0.01, "resistance_sd": 0.05, "unsure_sd": 0.0}}


@cache
def pack(chemistry="nmc"):
    return build_model(merge(merge(from_nameplate(chemistry, 4, CAPACITY_AH), QUICK), KNOWN), "pack")


def held(dt, *spells):
    """Currents `dt` apart, from pairs of a current and its duration."""
    return np.concatenate([np.full(round(seconds / dt), float(current)) for current, seconds in spells])


def riding(dt, seconds, level=5.0, seed=0):
    count = round(seconds / dt)
    return level * np.repeat(np.random.default_rng(seed).gamma(3.0, 1 / 3, count), max(20 // dt, 1))[:count]


def voltages(currents, dt, chemistry="nmc"):
    circuit = pack(chemistry).dynamics
    ocv, r0, r1, r2, _ = circuit.curves(0.95 - currents.cumsum() * dt / HOUR / CAPACITY_AH)
    fast, slow = (
        np.convolve(currents, -np.expm1(-dt / tau) * np.exp(-np.arange(0, 8 * tau, dt) / tau))[: len(ocv)]
        for tau in (circuit.fast_s, circuit.slow_s)
    )
    noise = np.random.default_rng(0).normal(0, 0.003, len(ocv))
    return ocv - r0 * currents - r1 * fast - r2 * slow + noise


def samples(currents, dt, chemistry="nmc", offset=0.0):
    rows = zip((currents + offset).tolist(), voltages(currents, dt, chemistry).tolist(), strict=True)
    return [Sample(k * dt, {"current": current, "voltage": volts}) for k, (current, volts) in enumerate(rows)]


def track(stream):
    tracker = Tracker(pack())
    return [tracker.step(sample) for sample in stream]


def life(currents, dt):
    return dt * int(np.argmax(voltages(currents, dt) < pack().settings.hazard.threshold))


class Watched:
    """The preprocessor and the forecast alone, which is far cheaper than a tracker."""

    def __init__(self, currents, dt, chemistry="nmc", offset=0.0):
        model = pack(chemistry)
        reader = model.dynamics.preprocessor()
        self.forecast = LoadForecast(model.dynamics, model.settings.forecast)
        self.activities, self.steps = [], []
        for sample in samples(currents, dt, chemistry, offset):
            observation = reader.read(sample, dt if sample.t else 0.0)
            self.activities.append(observation.activity)
            if self.forecast.observe(observation):
                self.steps.append(sample.t)
        self._volts = float(voltages(currents, dt, chemistry)[-len(currents) // 10 :].mean())

    def current(self, quantile=0.5):
        """Of the mean current that is forecast for the next ten hours."""
        self.forecast.choose()
        steps = list(self.forecast.draw([Stage(HOUR / 2, 20)], 200, np.random.default_rng(0)))
        (name,) = steps[0]
        means = np.mean([step[name].mean for step in steps], axis=0)
        return np.quantile(means, quantile) / (self._volts if name == "power" else 1.0)


def test_a_slow_drain_gives_the_time_left():
    currents = held(600, (0.15, 70 * HOUR))
    last = track(samples(currents[:100], 600))[-1]
    assert last.status == "tracking"
    assert last.remaining.median == pytest.approx(life(currents, 600) - last.t, rel=0.08)


@pytest.mark.parametrize(
    ("chemistry", "spells", "mean"),
    [
        ("lfp", [(0.1, 12 * HOUR)], 0.1),
        ("nmc", [(0.25, 10 * MINUTE), (0.0, 20 * MINUTE)] * 24, 0.25 / 3),
        ("nmc", [(5.0, 10 * MINUTE), (0.2, 12 * HOUR)], 0.2),
    ],
)
def test_a_drain_is_the_load_on_a_flat_curve_in_bursts_or_after_a_little_work(chemistry, spells, mean):
    watched = Watched(held(60, *spells), 60, chemistry)
    assert watched.activities[-1] != "idle" and watched.current() == pytest.approx(mean, rel=0.12)


def test_a_drain_that_is_switched_off_is_idle():
    assert Watched(held(60, (0.2, 6 * HOUR), (0.0, 20 * MINUTE)), 60).activities[-1] == "idle"


@pytest.mark.parametrize(("standby", "offset"), [(0.0, 0.0), (0.01, 0.0), (0.0, 0.2)])
def test_a_commuters_parking_is_never_the_load(standby, offset):
    trips = [(standby, 14 * HOUR), (3.0, 20 * MINUTE), (standby, 8 * HOUR), (3.0, 20 * MINUTE)] * 3
    currents = held(120, *trips)
    watched = Watched(currents, 120, offset=offset)
    assert watched.forecast.elapsed == pytest.approx(6 * 20 * MINUTE)
    assert watched.current() == pytest.approx(3.0 + offset, rel=0.05)
    assert watched.activities.count("working") == np.count_nonzero(currents > 1)


def test_the_time_left_counts_down_through_a_compressors_pauses():
    currents = np.tile(held(120, (1.5, 16 * MINUTE), (0.02, 32 * MINUTE)), 30)
    steps = track(samples(currents[: 7 * 24], 120))
    early, late = next(
        (a, b) for a, b in zip(steps[-14::-1], steps[::-1], strict=False) if a.prediction is b.prediction
    )
    assert (early.status, late.status) == ("tracking", "tracking")
    assert early.remaining.median - late.remaining.median == pytest.approx(late.t - early.t, rel=0.3)
    assert late.remaining.median == pytest.approx(life(currents, 120) - late.t, rel=0.1)


def test_a_buss_stops_are_load_from_the_first_and_its_depot_is_not():
    day = [each for stop in (4, 9, 6, 5, 12, 7) for each in ((2.0, 10 * MINUTE), (0.0, stop * MINUTE))]
    shift = held(20, *day, (2.0, 10 * MINUTE))
    watched = Watched(np.concatenate([shift, held(20, (0.0, 9 * HOUR)), shift]), 20)
    assert watched.forecast.elapsed == pytest.approx(2 * 20 * len(shift), abs=20)
    assert watched.activities[len(shift) + 180] == "idle"


def test_a_cyclers_rests_are_not_load_and_its_forecast_is_sharp_from_the_start_of_a_run():
    cycle = [(10.0, 45 * MINUTE), (0.0, 10 * MINUTE), (-10.0, 45 * MINUTE), (0.0, 10 * MINUTE)]
    watched = Watched(held(30, *cycle * 8, (10.0, MINUTE)), 30)
    assert watched.forecast.elapsed == pytest.approx(8 * 45 * MINUTE + MINUTE, abs=30)
    assert watched.current([0.025, 0.975]) == pytest.approx(10.0, rel=0.001)
    # So a prediction's greatest age is no longer than in the first run.
    assert watched.forecast.basis == MINUTE


@pytest.mark.parametrize(
    "spells",
    [
        [(0.6, 600), (20.0, 90)],
        [(20.0, 600), (2.0, 90)],
        [(2.0, 1800), (5.0, 150)],
        [(0.6, 400), (20.0, 25), (0.6, 300), (20.0, 90)],
        [(0.6, 300), (20.0, 400), (8.0, 150)],
        [(0.6, 300), (20.0, 400), (-20.0, 400), (0.6, 300), (20.0, 90)],
    ],
)
def test_the_forecast_follows_a_lasting_step(spells):
    currents = held(2, *spells)
    currents *= np.random.default_rng(0).normal(1, 0.1, len(currents))
    assert Watched(currents, 2).current() == pytest.approx(spells[-1][0], rel=0.1)


def test_a_step_renews_the_prediction_at_once():
    currents = held(5, (0.4, 1800), (2.0, 6 * HOUR))
    last = track(samples(currents[: 1890 // 5], 5))[-1]
    assert last.prediction.reason == "load"
    assert last.remaining.median == pytest.approx(life(currents, 5) - last.t, rel=0.1)


def test_a_load_that_comes_back_is_a_cycle_and_not_a_step():
    watched = Watched(held(5, *[(1.0, 600), (7.0, 300)] * 4), 5)
    assert watched.current() == pytest.approx(3.0, rel=0.1) and max(watched.steps) < 1200


@pytest.mark.parametrize("seed", range(5))
def test_a_riders_hill_is_not_a_step(seed):
    currents = np.append(riding(5, 1200, seed=seed), riding(5, 180, 12.0, seed + 9))
    assert Watched(currents, 5).steps == []


@pytest.mark.parametrize(("level", "seconds"), [(3.0, 60), (8.0, 400), (1.0, 400)])
def test_a_new_run_starts_from_the_last_and_follows_if_it_differs(level, seconds):
    earlier = np.append(riding(10, HOUR, 3.0), held(10, (-6.0, 1800)))
    watched = Watched(np.append(earlier, riding(10, seconds, level, seed=1)), 10)
    assert watched.current() == pytest.approx(level, rel=0.2)


def spiky(seconds):
    """Mostly light, with stops, braking, and bursts of a few seconds."""
    levels = np.random.default_rng(1).choice([-4.0, 0.0, 8.0, 45.0], seconds // 4, p=[0.15, 0.25, 0.53, 0.07])
    return np.repeat(levels, 4)


def test_slow_samples_that_catch_stops_and_braking_are_still_a_ride():
    activities = Watched(spiky(6 * HOUR)[::60] / 5, 60).activities
    assert set(activities) == {"working", "pausing"}


@pytest.mark.parametrize("is_averaged", [False, True])
def test_the_interval_holds_an_end_that_comes_at_a_peak_between_slow_samples(is_averaged):
    currents = spiky(3 * HOUR)
    end = life(currents, 1)
    rows = np.column_stack([currents, voltages(currents, 1)]).reshape(-1, 30, 2)[: int(0.85 * end / 30)]
    rows = rows.mean(axis=1) if is_averaged else rows[:, -1]
    steps = track(Sample(30 * k + 30, {"current": i, "voltage": v}) for k, (i, v) in enumerate(rows.tolist()))
    assert steps[7].remaining  # before the ten samples of the warm-up
    assert steps[-1].remaining.low < end - steps[-1].t < steps[-1].remaining.high


def test_a_duty_cycle_is_given_no_unseen_peaks():
    forecast = Watched(held(60, *[(3.0, 900), (0.5, 900)] * 4), 60).forecast
    forecast.choose()
    (load,) = next(forecast.draw([Stage(HOUR, 1)], 200, np.random.default_rng(0))).values()
    assert np.median(load.peak / load.mean) == pytest.approx(3.0 / 1.75, rel=0.08)


def test_a_peak_is_the_steady_current_that_would_pull_this_pack_as_low():
    circuit = pack().dynamics
    reader, x = circuit.preprocessor(), np.zeros((len(circuit.states), 1))
    x[circuit.states.index("ohmic")], x[circuit.states.index("k1")] = 0.1, 3.0
    reader.read(Sample(0, {"current": 0.0, "voltage": 15.0}), 0.0)
    reader.review(x, np.ones(1))
    (usage,) = reader.read(Sample(1, {"current": 40.0, "voltage": 15.0}), 1.0).usage
    series, branch = [0.1, 3.0] * circuit.curves(np.array([0.2]))[1:3, 0]
    drop = 40.0 * (series + branch * (1 - np.exp(-1 / circuit.fast_s)))
    assert usage.peaks["current"] == pytest.approx(drop / (series + branch))


@pytest.mark.parametrize("works_on", [False, True])
def test_a_pack_that_works_on_under_the_threshold_is_not_stopped_by_unseen_peaks(works_on):
    def model(threshold):
        table = merge(merge(from_nameplate("nmc", 4, CAPACITY_AH, threshold), QUICK), KNOWN)
        return build_model(merge(table, {"update": {"max_age_share": 1.0}}), "pack")

    def peak(tracker):
        future = tracker._life.forecast.rehearse([Stage(HOUR, 1)], 200, np.random.default_rng(0))
        return float(np.median(next(future).peak))

    stream = samples(np.random.default_rng(2).gamma(3.0, 2.0, 130), 30)
    volts = np.array([sample.values["voltage"] for sample in stream])
    if not works_on:
        stream = stream[: np.argmax(volts < 14.4) + 1]
    tracker = Tracker(model(14.4))
    for sample in stream:
        tracker.step(sample)
    seen = max(sample.values["current"] * sample.values["voltage"] for sample in stream)
    for each in tracker, load(dump(tracker), model(14.4)):
        assert (peak(each) < 1.1 * seen) == works_on
        assert (each.last.model.settings.hazard.unit_sd < 0.05) == works_on
    assert peak(load(dump(tracker), model(12.0))) > 1.3 * seen
