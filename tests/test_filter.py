import math
from itertools import pairwise

import numpy as np
import pytest

from pfstream import Sample, Tracker, load_model, simulate
from pfstream.filters.resampling import systematic
from pfstream.filters.smoothing import smooth

QUIET = {"update": {"warmup_samples": 10**9}}


def kalman(linear, samples):
    """The exact posterior of the `linear` kind, written from its equations."""
    mean = np.array([samples[0].values["value"], linear.rate])
    covariance = np.diag([linear.measurement_sd**2, linear.rate_sd**2])
    for before, sample in pairwise(samples):
        dt = sample.t - before.t
        move = np.array([[1, dt], [0, 1]])
        by_rate = np.array([dt / 2, 1]) * linear.rate_noise
        noise = dt * (np.outer(by_rate, by_rate) + np.diag([linear.value_noise**2, 0]))
        mean, covariance = move @ mean, move @ covariance @ move.T + noise
        if not math.isnan(sample.values["value"]):
            gain = covariance[0] / (covariance[0, 0] + linear.measurement_sd**2)
            mean = mean + gain * (sample.values["value"] - mean[0])
            covariance = covariance - np.outer(gain, covariance[0])
    return mean, np.sqrt(np.diag(covariance))


@pytest.mark.parametrize("seed", range(3))
def test_the_filter_agrees_with_a_kalman_filter_at_uneven_times_with_missing_readings(seed):
    model = load_model("linear", QUIET | {"filter": {"particles": 5000}})
    rng = np.random.default_rng(seed)
    samples = [sample for sample in list(simulate(model, seed))[:250] if rng.random() < 0.4]
    samples[5::7] = [Sample(sample.t, {"value": math.nan}) for sample in samples[5::7]]
    tracker = Tracker(model, seed=seed)
    for sample in samples:
        step = tracker.step(sample)
    for name, mean, sd in zip(("value", "rate"), *kalman(model.dynamics, samples), strict=True):
        estimate = step.estimate[name]
        assert estimate.mean == pytest.approx(mean, abs=0.15 * sd)
        assert estimate.sd == pytest.approx(sd, rel=0.1)
        assert estimate.high - estimate.low == pytest.approx(3.92 * sd, rel=0.12)


def test_systematic_resampling_is_unbiased_and_never_more_than_one_copy_off():
    weights, rng = np.array([0.10, 0.15, 0.30, 0.45]), np.random.default_rng(0)
    copies = np.array([np.bincount(systematic(weights, 4, rng), minlength=4) for _ in range(4000)])
    assert copies.mean(axis=0) == pytest.approx(4 * weights, abs=0.03)
    assert (np.abs(copies - 4 * weights) < 1).all()


def test_smoothing_separates_copies_and_keeps_mean_and_covariance():
    rng = np.random.default_rng(0)
    cloud = np.repeat(rng.multivariate_normal([1, 1e-6], [[1, 8e-8], [8e-8, 1e-14]], 50).T, 400, axis=1)
    smoothed = smooth(cloud, 0.5, rng)
    assert len(np.unique(smoothed[1])) == cloud.shape[1]
    assert smoothed.mean(axis=1) == pytest.approx(cloud.mean(axis=1), rel=1e-9)
    np.testing.assert_allclose(np.cov(smoothed), np.cov(cloud), rtol=0.03)


def run_linear(change):
    model = load_model("linear", QUIET)
    tracker = Tracker(model)
    for sample in list(simulate(model, 1))[:150]:
        step = tracker.step(Sample(sample.t, {"value": change(sample.t, sample.values["value"])}))
    return step.estimate["value"]


@pytest.mark.parametrize("wild", [0.9, -1e6, 1e300])
@pytest.mark.parametrize("when", [0, 149])
def test_a_wild_reading_does_not_collapse_the_particles(wild, when):
    clean = run_linear(lambda t, value: value)
    spiked = run_linear(lambda t, value: wild if t == when else value)
    assert spiked.mean == pytest.approx(clean.mean, abs=clean.sd)
    assert spiked.sd == pytest.approx(clean.sd, rel=0.25)


def test_a_lasting_jump_is_followed():
    clean = run_linear(lambda t, value: value)
    jumped = run_linear(lambda t, value: value + 0.3 * (t > 100))
    assert jumped.mean == pytest.approx(clean.mean + 0.3, abs=0.01)
