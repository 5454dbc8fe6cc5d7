import math
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from pfstream.checkpoint import dump, load
from pfstream.errors import SampleRefused
from pfstream.indicators.windows import WindowCutter
from pfstream.model import load_model
from pfstream.sample import SECONDS_PER_UNIT, Sample
from pfstream.simulation import simulate
from pfstream.tracker import Tracker

SMALL = {"filter": {"particles": 200}, "prediction": {"paths": 100, "steps": 10}}


@pytest.fixture(scope="module", params=["linear", "ebike"])
def model(request):
    return load_model(request.param, SMALL)


@pytest.fixture(scope="module")
def life(model):
    return list(islice(simulate(model, 1), 100))


def feed(model, samples, through_checkpoints=False):
    """The tracker, the reasons for its refusals, and the names of its events."""
    tracker, reasons, events = Tracker(model), [], []
    for sample in samples:
        try:
            events += [event.name for event in tracker.step(sample).events]
        except SampleRefused as refusal:
            reasons.append(refusal.reason)
        if through_checkpoints:
            tracker = load(dump(tracker), model)
    return tracker, reasons, events


@pytest.fixture(scope="module")
def steady(model, life):
    """The steps of a tracker that is sent the life as it is."""
    tracker = Tracker(model)
    return [tracker.step(sample) for sample in life]


@pytest.fixture(scope="module")
def steady_with_dates(model, life):
    return feed(model, dated(model, life))[0].last


def shifted(samples, by):
    return [replace(sample, t=sample.t + by) for sample in samples]


def test_a_redelivered_stretch_is_dropped(model, life, steady):
    tracker, reasons, events = feed(model, life[:60] + life[5:60] + life[60:])
    assert (reasons, events) == (["duplicate"] * 55, [])
    assert tracker.last.messages() == steady[-1].messages()


def test_rows_out_of_order_are_no_restart_even_when_sent_again(model, life):
    swapped = [life[k ^ 1 if k > 9 else k] for k in range(60)]
    _, reasons, events = feed(model, swapped * 2)
    assert (reasons, events) == (["time_goes_back"] * 25 + ["duplicate"] * 60, [])


def test_a_delayed_block_is_no_restart(model, life):
    _, reasons, events = feed(model, life[:30] + life[45:60] + life[30:45] + life[60:])
    assert (reasons, events) == (["time_goes_back"] * 15, [])


def test_invalid_or_falling_samples_are_no_restart(model, life):
    invalid = [Sample(each.t, {model.dynamics.measurement: math.inf}) for each in life[:20]]
    _, reasons, events = feed(model, life[:60] + invalid + shifted(life[20:0:-1], 0.5) + life[60:])
    assert (reasons, events) == (["not_finite"] * 20 + ["time_goes_back"] * 20, [])


def test_tracking_goes_on_after_the_clock_restarts(model, life, steady):
    tracker, reasons, events = feed(model, life[:60] + shifted(life[60:], -60) + life[40:60])
    assert (reasons, events) == (["time_goes_back"] * 4 + ["duplicate"] * 20, ["clock_restarted"])
    last = tracker.last
    assert (last.t, last.age) == (39, steady[-1].age)
    assert steady[-1].remaining.low < last.remaining.median < steady[-1].remaining.high
    left = last.prediction.remaining(last.lasted)
    assert last.prediction.time.median == pytest.approx(last.t + left.median, abs=2)


@pytest.mark.parametrize("place", [1, 50])
@pytest.mark.parametrize("ahead", [[20], [5000], [5000, 5001], [300, 90_000], [1e12], [2e12, 1e12]])
def test_samples_from_the_future_leave_no_trace_in_the_belief(model, life, steady, place, ahead):
    wrong = [replace(life[place], t=place + by) for by in ahead]
    tracker, reasons, events = feed(model, life[:place] + wrong + life[place:60])
    assert (tracker.last.estimate, tracker.last.samples) == (steady[59].estimate, 60)
    assert tracker.last.status == "tracking"
    assert reasons == ["time_jumps"] * len(ahead) if ahead[0] > 1e9 else "time_corrected" in events


def test_a_prediction_made_on_a_wrong_date_is_replaced(model, life):
    tracker = feed(model, life[:50])[0]
    wrong, right = tracker.step(replace(life[50], t=900.0)), tracker.step(life[50])
    assert wrong.predicted and right.predicted
    assert (right.prediction.t, right.prediction.number) == (50, wrong.prediction.number + 1)


def test_a_real_gap_is_taken_at_once_and_a_vast_one_when_confirmed(model, life):
    tracker, reasons, events = feed(model, life[:50] + shifted(life[50:], 40_000))
    assert not reasons and "time_corrected" not in events
    assert tracker.usual_interval == 1
    tracker, reasons, _ = feed(model, life[:50] + shifted(life[50:], 2e8))
    assert (reasons, tracker.last.samples) == (["time_jumps"], 99)


def year(model):
    return 365 * 86400 / SECONDS_PER_UNIT[model.time_unit]


def dated(model, samples):
    return shifted(samples, 55 * year(model))


def assert_unharmed(last, steady):
    assert last.status == "tracking" and last.age == pytest.approx(steady.age, abs=1)
    assert steady.remaining.low < last.remaining.median < steady.remaining.high
    for name, estimate in steady.estimate.items():
        assert estimate.low <= last.estimate[name].mean <= estimate.high


@pytest.mark.parametrize(("years", "count"), [(1, 10), (0.03, 4), (1, 45), (40, 10), (-1, 10), (-55, 45)])
def test_a_burst_of_wrong_dates_does_not_age_the_asset(model, life, steady_with_dates, years, count):
    life = dated(model, life)
    burst = shifted(life[30 : 30 + count], years * year(model))
    tracker = feed(model, life[:30] + burst + life[30 + count :])[0]
    assert_unharmed(tracker.last, steady_with_dates)


def test_a_burst_is_undone_after_a_real_gap_and_across_checkpoints(model, life):
    life = life[:10] + shifted(life[10:50], 300)
    samples = life[:20] + shifted(life[20:30], year(model)) + life[30:]
    (restored, *outcome), (unbroken, *expected) = feed(model, samples, True), feed(model, samples)
    assert outcome == expected and "time_corrected" in outcome[1]
    assert (
        restored.last.estimate
        == unbroken.last.estimate
        == feed(model, life[:20] + life[34:])[0].last.estimate
    )


def test_a_burst_straight_after_the_first_sample_is_undone(model, life, steady):
    tracker = feed(model, life[:1] + shifted(life[1:11], year(model)) + life[11:30])[0]
    assert tracker.last.age == steady[29].age


def test_one_straggler_does_not_undo_a_long_gap(model, life):
    samples = life[:30] + shifted(life[31:], 500)
    tracker, reasons, _ = feed(model, [*samples[:50], life[30], *samples[50:]])
    assert reasons == ["time_goes_back"]
    assert tracker.last.estimate == feed(model, samples)[0].last.estimate


def test_a_clock_that_is_first_set_from_the_network_does_not_age_the_asset(model, life, steady):
    tracker, reasons, events = feed(model, life[:10] + dated(model, life[10:]))
    assert (reasons, events) == (["time_jumps"], ["clock_restarted"])
    assert_unharmed(tracker.last, steady[-1])


def test_a_checkpoint_holds_the_clocks_doubts(model, life):
    samples = [*life[:8], *shifted(life[8:9], 500), *life[8:12], *life[:2], *shifted(life[12:19], -12)]
    (restored, *outcome), (unbroken, *expected) = feed(model, samples, True), feed(model, samples)
    assert outcome == expected and {"time_corrected", "clock_restarted"} <= set(outcome[1])
    assert restored.last.messages() == unbroken.last.messages()


def test_a_reset_forgets_what_was_seen(model, life):
    tracker = feed(model, life[:10])[0]
    tracker.reset()
    assert tracker.usual_interval is None
    assert tracker.step(life[0]).samples == 11


@pytest.mark.parametrize(
    ("times", "last"), [([*range(20), *range(20)], 18), ([0, 1, 1e9, *range(2, 20)], 18)]
)
def test_a_waveforms_chunks_are_not_locked_out(times, last):
    cutter, rng, windows = WindowCutter(20, 10.0, 1.0), np.random.default_rng(0), []
    for t in times:
        with suppress(SampleRefused):
            windows += cutter.cut(Sample(t, {}, rng.standard_normal((1, 10))))
    assert windows[-1].t == last and len(windows) >= len(times) // 2 - 2
