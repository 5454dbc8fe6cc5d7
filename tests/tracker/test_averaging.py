"""Averaging of fast sources, on simulated samples."""

import json
import math

import numpy as np
import pytest

from pfstream import checkpoint
from pfstream.dynamics import Inputs
from pfstream.errors import InputError, SampleRefused
from pfstream.filters.averaging import Averager, AveragingSettings
from pfstream.ingest.live.payloads import write_samples
from pfstream.model import load_model
from pfstream.sample import Sample
from pfstream.service.assets.asset import Asset
from pfstream.service.assets.models import ModelSelector
from pfstream.service.storage.records import JournalEntry
from pfstream.tracker import Tracker
from pfstream.tracker.results import encode

QUICK = {"filter": {"particles": 100}, "update": {"warmup_samples": 10**6}}


def ebike(rate_hz=1.0, **overrides):
    return load_model("ebike", {**QUICK, "averaging": {"rate_hz": rate_hz}, **overrides})


def ride(times, seed=0, amps=None):
    """A rough load on a pack that is a source of 38 V behind 0.15 ohm."""
    amps = np.random.default_rng(seed).uniform(2, 15, len(times)) if amps is None else amps
    return [
        Sample(float(t), {"current": float(i), "voltage": 38 - 0.15 * float(i)})
        for t, i in zip(times, amps, strict=True)
    ]


def steps_of(model, samples):
    tracker = Tracker(model)
    return [tracker.step(sample) for sample in samples]


def test_charge_energy_peak_and_lowest_voltage_are_kept_at_uneven_times():
    dts = np.r_[0, np.random.default_rng(1).uniform(0.01, 0.2, 500), 1]
    samples, dynamics = ride(dts.cumsum()), ebike().dynamics
    amps, volts = np.array([list(sample.values.values()) for sample in samples]).T
    preprocessor, averager = dynamics.preprocessor(), Averager(dynamics, AveragingSettings(rate_hz=1), "s")
    seen = [preprocessor.read(sample, dt) for sample, dt in zip(samples, dts, strict=True)]
    steps = [step for each in seen if (step := averager.add(each, each.reading - 30, None))]
    uses = [use for step in steps for use in step.usage]

    assert len(steps) == pytest.approx(dts.sum(), rel=0.1)
    assert sum(step.inputs["current"] * step.dt for step in steps) == pytest.approx(amps @ dts)
    assert sum(use.loads["power"] * use.dt for use in uses) == pytest.approx((amps * volts) @ dts)
    assert max(use.peaks["power"] for use in uses) == max(u.peaks["power"] for s in seen for u in s.usage)
    assert min((step.worst or step).reading for step in steps) == volts.min()


@pytest.mark.parametrize("rate_hz", [0.2, 1, 5])
def test_at_one_hertz_with_jitter_nothing_changes(rate_hz):
    samples = ride(np.arange(60) + np.random.default_rng(2).uniform(-0.15, 0.15, 60))
    on, off = ([s.messages() for s in steps_of(ebike(rate), samples)] for rate in (rate_hz, None))
    assert on == off


def test_it_is_off_by_default():
    assert all(step.messages() for step in steps_of(load_model("ebike", QUICK), ride(np.arange(30) / 10)))


@pytest.mark.parametrize("voltage_every", [1, 10])
def test_the_true_soc_is_found_even_if_voltage_is_read_only_under_load(voltage_every):
    model, samples = ebike(), []
    start = {"soc": 0.6, "capacity_ah": model.dynamics.capacity_ah, "depth": 1, "ohmic": 1, "k1": 1, "k2": 1}
    pack = np.array([[float(start.get(name, 0))] for name in model.dynamics.states])
    for k in range(1201):
        u = Inputs(current=20.0 if k % 10 == 0 else 3.0, temperature_c=25.0)
        pack = model.dynamics.advance(pack, u, 0.1, np.zeros((model.dynamics.noises, 1)))
        volts = {} if k % voltage_every else {"voltage": float(model.dynamics.observe(pack, u)[0])}
        samples.append(Sample(k / 10, u | volts))
    averaged = steps_of(model, samples)[-1]
    # One voltage a peak cannot tell resistance from charge, so the filter's own doubt is the measure.
    soc = averaged.estimate["soc"]
    assert soc.low < pack[0, 0] < soc.high and soc.sd < 0.06
    assert averaged.samples == 1201


@pytest.mark.parametrize(("dips", "status"), [(1, "starting"), (3, "failed")])
def test_a_dip_that_ends_the_log_trips_the_cut_off_and_a_lone_spike_does_not(dips, status):
    samples = ride(np.arange(1000) / 50, amps=np.full(1000, 8))
    below = {"current": 8.0, "voltage": ebike().settings.hazard.threshold - 0.5}
    samples += [Sample(20.3 + k / 50, below) for k in range(dips)]
    assert [steps_of(ebike(rate), samples)[-1].status for rate in (1, None)] == [status, status]


def test_a_short_sag_under_load_trips_the_cut_off_though_the_mean_is_far_above():
    amps = np.full(1000, 5.0)
    amps[920] = 15
    steps = steps_of(ebike(hazard={"threshold": 35.8}), ride(np.arange(1000) / 50, amps=amps))
    assert next(step.t for step in steps if step.status == "failed") == 920 / 50


def test_a_bad_sample_is_refused_by_itself_and_a_checkpoint_keeps_a_part_period():
    samples, model = ride(np.arange(41) / 10), ebike()
    tracker = Tracker(model)
    for sample in samples[:25]:
        tracker.step(sample)
    with pytest.raises(SampleRefused):
        tracker.step(Sample(2.45, {"current": math.inf}))
    tracker = checkpoint.load(checkpoint.dump(tracker), model)
    assert [tracker.step(s) for s in samples[25:]][-1].messages() == steps_of(model, samples)[-1].messages()


@pytest.mark.parametrize("batch", [1, 7, 105])
def test_the_daemon_gives_the_states_of_a_replay_however_samples_are_batched(batch):
    samples = ride(np.arange(105) / 10)
    replayed = [encode(m) for step in steps_of(ebike(), samples) for m in step.messages()]
    asset, live = Asset("asset", ModelSelector(fallback=ebike()), 0, lambda t: (), 500), []
    for start in range(0, 105, batch):
        asset.put(JournalEntry("sample", write_samples(samples[start : start + batch]).encode(), 0.0))
        while asset.backlog:
            live += [text for _, text in asset.process().messages]
    assert set(live) <= set(replayed)
    assert (live[-1], asset.summary.accepted) == (replayed[-1], 105)


def test_replay_prints_a_state_for_each_filter_step(quick_cli, tmp_path):
    rows = [f"{s.t},{s.values['current']},{s.values['voltage']}" for s in ride(np.arange(51) / 10)]
    (log := tmp_path / "fast.csv").write_text("\n".join(["time_s,current_a,voltage_v", *rows, ""]))
    printed = quick_cli("replay", log, "--model", "ebike", "--set", "averaging.rate_hz=1", "--json").stdout
    states = [m for m in map(json.loads, printed.splitlines()) if m["type"] == "state"]
    assert [(state["t"], state["samples"]) for state in states] == [(t, 10 * t + 1) for t in range(6)]


def test_a_model_that_counts_cycles_has_no_rate():
    with pytest.raises(InputError, match=r"averaging\.rate_hz: .*remove it"):
        load_model("capacity-fade", {"averaging": {"rate_hz": 1}})
