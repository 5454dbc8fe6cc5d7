"""The checkpoint's format, its fingerprint and its size. tests/test_conformance.py restores every part."""

import json
import struct
import zlib
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from pfstream import Tracker, load_model, simulate
from pfstream.checkpoint import FORMAT, ChangedModel, DamagedCheckpoint, dump, fingerprint, load
from pfstream.forecast.history import BINS
from pfstream.settings import merge

SMALL = {"filter": {"particles": 100}, "prediction": {"paths": 40}}


def tracking(name="ebike", count=30, **overrides):
    tracker = Tracker(load_model(name, merge(SMALL, overrides)))
    for sample in islice(simulate(tracker.model), count):
        tracker.step(sample)
    return tracker


def index_of(data):
    (length,) = struct.unpack_from("<I", data, 12)
    return zlib.decompress(data[16 : 16 + length]), data[16 + length :]


def rewritten(data, old=b"", new=b"", version=FORMAT):
    """A checkpoint with its index edited, and a checksum that is right."""
    text, arrays = index_of(data)
    index = zlib.compress(text.replace(old, new))
    body = struct.pack("<II", version, len(index)) + index + arrays
    return b"PFCK" + struct.pack("<I", zlib.crc32(body)) + body


def test_it_names_no_class_and_keeps_the_unit_apart_from_the_run():
    text, _ = index_of(dump(tracking()))
    assert b"pfstream" not in text and b'"_' not in text
    unit, run = (json.loads(text)[part]["filter"]["particles"] for part in ("unit", "run"))
    assert {"capacity_ah", "ohmic"} <= unit.keys() and "soc" in run and not unit.keys() & run.keys()


def test_any_cut_or_flipped_bit_is_noticed():
    tracker, rng = tracking(), np.random.default_rng(0)
    data = dump(tracker)
    for place in [*range(20), *rng.integers(len(data), size=100)]:
        flipped = bytearray(data)
        flipped[place] ^= 1 << rng.integers(8)
        for damaged in data[:place], bytes(flipped):
            with pytest.raises(DamagedCheckpoint, match="truncated or corrupt"):
                load(damaged, tracker.model)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"version": FORMAT + 1}, f"format {FORMAT + 1}"),
        ({"version": 0}, "format 0"),
        ({"version": 1}, "cannot be read"),
        ({"old": b'"open_bin"', "new": b'"bin"'}, "open_bin"),
        ({"old": b'"<f8"', "new": b'"|O"'}, "cannot be read"),
    ],
)
def test_a_layout_that_is_not_ours_is_refused(change, complaint):
    tracker = tracking()
    with pytest.raises(DamagedCheckpoint, match=complaint):
        load(rewritten(dump(tracker), **change), tracker.model)


def test_the_fingerprint_follows_what_affects_filtering():
    usual = fingerprint(load_model("ebike"))
    changes = [{"averaging": {"rate_hz": 1}}, {"parameters": {"measurement_sd": 0.123}}, SMALL]
    assert len({usual, *(fingerprint(load_model("ebike", change)) for change in changes)}) == 4
    with pytest.raises(ChangedModel):
        load(dump(tracking()), load_model("ebike"))


@pytest.mark.parametrize(
    "change",
    [
        {"description": "mine", "simulation": {"step": 3}},
        {"alerts": {"low": {"within": 600.0}}},
        {"maintenance": {"replacement_cost": 1.0, "failure_cost": 5.0}},
        {"update": {"threshold": 0.5}},
        {"filter": {"method": "marginal", "smoothing": 0.3}, "parameters": {"fast_s": 8}},
    ],
)
def test_and_nothing_else(change):
    before = tracking()
    after = load(dump(before), load_model("ebike", merge(SMALL, change)))
    assert (after.last.estimate, after.last.remaining) == (before.last.estimate, before.last.remaining)


def test_the_order_of_tables_does_not_count():
    tracker = tracking("motor", 8)
    settings = tracker.model.settings
    indicator = settings.indicator.model_copy(
        update={"terms": dict(reversed(settings.indicator.terms.items()))}
    )
    reordered = load(
        dump(tracker), replace(tracker.model, settings=settings.model_copy(update={"indicator": indicator}))
    )
    sample = next(islice(simulate(tracker.model), 8, None))
    assert reordered.step(sample).reading == pytest.approx(tracker.step(sample).reading)


def test_a_users_code_is_in_the_fingerprint(tmp_path):
    file, found = tmp_path / "own.py", set()
    for sd in 1, 2:
        body = f"def reading_sd(self, x, u): return {sd}"
        file.write_text(f"from pfstream.dynamics import KINDS\nclass Own(KINDS['linear']):\n    {body}\n")
        found.add(fingerprint(load_model("linear", {"kind": f"{file}:Own"})))
    assert len(found) == 2


def test_a_new_cut_off_or_forecaster_keeps_what_was_learnt_and_predicts_at_once():
    before = tracking(count=200)
    changed = {"hazard": {"threshold": 35.0}, "forecast": {"method": "markov"}}
    after = load(dump(before), load_model("ebike", merge(SMALL, changed))).last
    assert after.estimate == before.last.estimate
    assert (after.prediction.reason, after.prediction.forecaster) == ("settings", "markov")
    assert after.remaining.median < 0.8 * before.last.remaining.median


def test_a_failure_at_an_old_threshold_is_judged_again():
    before = tracking("linear", 60, hazard={"threshold": 0.05})
    after = load(dump(before), load_model("linear", SMALL))
    assert (before.last.status, after.last.status) == ("failed", "tracking")


@pytest.mark.parametrize("is_wrong_date", [False, True])
def test_a_prediction_for_new_settings_outlasts_a_restart_while_a_jump_is_pending(is_wrong_date):
    before, model = tracking("linear", 100), load_model("linear", SMALL | {"hazard": {"threshold": 0.6}})
    jump, following = islice(simulate(before.model), 100, 102)
    before.step(replace(jump, t=jump.t + 6))
    once = load(dump(before), model)
    twice = load(dump(once), model)
    assert twice.last.prediction.reason == "settings"
    assert twice.last.messages() == once.last.messages()
    following = replace(following, t=following.t + 6 * (not is_wrong_date))
    step = twice.step(following)
    assert step.messages() == once.step(following).messages()
    assert step.remaining.median < 0.6 * before.last.remaining.median


def test_undoing_a_wrong_date_does_not_bring_back_the_old_thresholds_prediction():
    before = tracking("linear", 100)
    remaining = before.last.remaining.median
    sample, following = islice(simulate(before.model), 100, 102)
    before.step(replace(sample, t=sample.t + 1000, values={}))
    after = load(dump(before), load_model("linear", SMALL | {"hazard": {"threshold": 0.6}}))
    assert before.last.status == after.last.status == "failed"
    assert after.step(following).remaining.median < 0.6 * remaining


TIMINGS = {
    "even": lambda k: k,
    "in pairs": lambda k: k // 2 * 2 + k % 2 * 0.01,
    "three gaps": lambda k: k + 20 * min(max(k - 296, 0), 3),
}


@pytest.mark.parametrize("timing", TIMINGS)
def test_an_ebikes_checkpoint_is_small_however_its_samples_are_timed(timing):
    tracker, sizes = Tracker(load_model("ebike")), []
    for k, sample in enumerate(islice(simulate(tracker.model, 1), 303)):
        tracker.step(replace(sample, t=float(TIMINGS[timing](k))))
        if k > 295:
            sizes.append(len(dump(tracker)))
    assert max(sizes) < 200_000


def test_and_when_the_history_of_its_load_is_fullest():
    rough = {"simulation": {"inputs": {"current": {"low": 1.0, "high": 12.0, "hold": 1.0}}}}
    tracker = Tracker(load_model("ebike", rough | {"update": {"max_age_share": 0.3}}))
    for sample in islice(simulate(tracker.model), BINS - 2):
        tracker.step(sample)
    assert tracker.to_values()["unit"]["forecast"]["power history"]["bins"].shape[1] > 0.99 * BINS
    assert len(dump(tracker)) < 300_000
