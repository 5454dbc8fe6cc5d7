"""Another model takes over from a tracker's estimate. All data are simulated."""

from itertools import islice

import pytest
from short_life import MODEL, short_life

from pfstream import Tracker, load_model, simulate
from pfstream.checkpoint import ChangedModel, dump, fingerprint, load, read
from pfstream.model import model_from_source, shipped_models

SMALL = {"filter": {"particles": 200}, "prediction": {"paths": 100}}


def tracked(model, samples) -> Tracker:
    tracker = Tracker(model, "p")
    for sample in samples:
        tracker.step(sample)
    return tracker


def handed(tracker, model) -> Tracker:
    successor, must_predict = read(dump(tracker), model, may_take_over=True)
    assert must_predict
    successor.predict_again("model")
    return successor


@pytest.mark.parametrize("name", shipped_models())
def test_every_kind_goes_on_from_its_estimate_and_a_checkpoint_of_that_is_exact(name):
    old = load_model(name, SMALL)
    assert (copy := model_from_source(old.source)).source == old.source
    assert fingerprint(copy) == fingerprint(old)
    noisier = {"measurement_sd": 1.2 * old.dynamics.measurement_sd}
    new = load_model(name, SMALL | {"parameters": noisier, "filter": {"particles": 150}})
    samples = list(islice(simulate(old, 1), 22))
    before = tracked(old, samples[:-2])
    after = handed(before, new)
    was, now = (each.last.state_message() for each in (before, after))
    assert (now["t"], now["samples"]) == (was["t"], was["samples"])
    if watched := was["estimate"].get(old.dynamics.watched):
        assert watched["low"] <= now["estimate"][old.dynamics.watched]["mean"] <= watched["high"]
    restored = load(dump(after), new)
    for sample in samples[-2:]:
        assert after.step(sample).messages() == restored.step(sample).messages()


def test_a_pack_with_its_true_capacity_is_right_at_once():
    true = load_model("ebike", SMALL)
    wrong = load_model("ebike", SMALL | {"parameters": {"capacity_ah": 2 * true.dynamics.capacity_ah}})
    ride = list(simulate(true, 2))
    before = tracked(wrong, ride[:150])
    after, left = handed(before, true), tracked(true, ride[:150]).last.remaining.median
    assert before.last.remaining.median > 1.5 * left
    assert after.last.remaining.median == pytest.approx(left, rel=0.1)
    assert after.last.prediction.number == before.last.prediction.number + 1
    assert [event for sample in ride[150:400] for event in after.step(sample).events] == []


def test_a_pack_keeps_its_cycles_and_with_the_same_parameters_its_learnt_health():
    life = short_life(3)
    before = tracked(MODEL, life[:-10])
    table = MODEL.settings.model_dump(exclude_unset=True)
    more = handed(before, load_model("ebike", table | {"filter": {"particles": 300}}))
    assert more.last.model.dynamics.ocv == before.last.model.dynamics.ocv != MODEL.dynamics.ocv
    refitted = handed(before, load_model("ebike", table | {"parameters": {"measurement_sd": 0.1}}))
    assert refitted.last.cycles == more.last.cycles == before.last.cycles > 1
    for sample in life[-10:]:
        assert refitted.step(sample).status == before.step(sample).status


def test_a_pack_that_is_refitted_as_its_charge_ends_is_full_once_and_then_runs_down():
    life = short_life(2)
    currents = [sample.values["current"] for sample in life]
    full = next(n for n in range(1, len(life)) if currents[n - 1] < 0 <= currents[n])
    before = tracked(MODEL, life[:full])
    assert before.last.status == "charging"
    table = MODEL.settings.model_dump(exclude_unset=True)
    refitted = handed(before, load_model("ebike", table | {"parameters": {"measurement_sd": 0.04}}))
    for sample in life[full:]:
        was, now = (each.step(sample).estimate["soc"].mean for each in (before, refitted))
        assert now == pytest.approx(was, abs=0.1)
        if was < 0.4:
            break
    assert was < 0.4


def test_a_new_prior_counts_for_a_young_unit_and_hardly_for_one_that_has_shown_its_rate():
    old = load_model("linear", SMALL)
    life = list(islice(simulate(old, 1), 150))
    rate = tracked(old, life).last.estimate["rate"].mean
    new = load_model("linear", SMALL | {"parameters": {"rate": 3 * rate}})
    young, known = (handed(tracked(old, life[:count]), new).last.estimate["rate"].mean for count in (2, 150))
    assert young > 2 * rate and known < 1.5 * rate


def test_another_kind_cannot_take_over():
    tracker = tracked(load_model("linear", SMALL), islice(simulate(load_model("linear"), 1), 3))
    with pytest.raises(ChangedModel):
        read(dump(tracker), load_model("cubic", SMALL), may_take_over=True)
