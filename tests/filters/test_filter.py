import math
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np
import pytest

from pfstream import Sample, Tracker, load_model, simulate
from pfstream.dynamics import Inputs
from pfstream.dynamics.base import PartlyLinear
from pfstream.dynamics.wear.trends import Linear
from pfstream.filters import FILTERS, FilterSettings
from pfstream.filters.resampling import RESAMPLERS, smooth
from pfstream.simulation import simulate_with_truth
from pfstream.weighted import effective_size, mean_and_sd

QUIET = {"update": {"warmup_samples": 10**9}}
GENERAL = ["bootstrap", "unscented", "improved-unscented"]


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


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize(("seed", "resampler"), list(enumerate(RESAMPLERS)))
def test_each_filter_agrees_with_a_kalman_filter_at_uneven_times_with_missing_readings(
    method, seed, resampler
):
    settings = {"particles": 5000, "method": method, "resampler": resampler}
    model = load_model("linear", QUIET | {"filter": settings})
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


class Split(Linear, PartlyLinear):
    """Particles carry the rate, and a Kalman filter the value."""

    linear_rows = slice(0, 1)
    nonlinear_noises = 1

    def advance_centres(self, x, weights, u, dt, noise):
        after = self.advance(x, u, dt, np.vstack([np.zeros_like(noise), noise]))
        return after, np.ones(1), np.array([self.value_noise**2 * dt])

    def linearise(self, x, weights, u):
        return x[0], np.ones(1), self.measurement_sd


def follow(dynamics, samples, method="bootstrap", particles=1000):
    """The belief after each sample."""
    particle_filter = FILTERS[method](dynamics, FilterSettings(particles=particles), np.random.default_rng(0))
    beliefs, t = [None], samples[0].t
    for sample in samples:
        beliefs.append(particle_filter.update(beliefs[-1], Inputs(), sample.values["value"], sample.t - t))
        t = sample.t
    return beliefs[1:]


def assert_is_exact(belief, linear, samples, within):
    for row, mean, sd in zip(belief.particles, *kalman(linear, samples), strict=True):
        assert mean_and_sd(row, belief.weights) == pytest.approx((mean, sd), abs=within * sd)


def test_the_marginal_filter_agrees_with_a_kalman_filter():
    model = load_model("linear")
    split, samples = Split(**model.settings.parameters), list(simulate(model, 0))[:250:3]
    assert_is_exact(follow(split, samples, "marginal", 5000)[-1], split, samples, within=0.2)


@pytest.mark.parametrize(("method", "within"), list(zip(GENERAL, (0.4, 0.1, 0.4), strict=True)))
def test_a_sensor_far_sharper_than_the_process_does_not_collapse_the_particles(method, within):
    parameters = {"measurement_sd": 1e-5, "value_noise": 0.005}
    model = load_model("linear", {"parameters": parameters, "simulation": {"step": 25.0}})
    samples = list(simulate(model, 0))[:12]
    beliefs = follow(model.dynamics, samples, method, 5000)
    assert min(effective_size(belief.weights) for belief in beliefs) >= 1000
    assert not any(belief.outliers for belief in beliefs)
    assert_is_exact(beliefs[-1], model.dynamics, samples, within)


SURE = Linear(rate=1.0, rate_sd=0.05, value_noise=0.02, rate_noise=0.01, measurement_sd=0.03)


def sparse(values):
    return [Sample(float(t), {"value": float(value)}) for t, value in enumerate(values)]


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("rate", [0.5, 1.5, 2.5])
def test_on_a_sparse_log_a_change_of_pace_is_believed_by_the_second_reading(method, rate):
    values = [*range(6), 5 + rate, 5 + 2 * rate]
    *_, doubting, believing = follow(SURE, sparse(values), method)
    assert (doubting.outliers, believing.outliers) == (1, 0)
    assert believing.weights @ believing.particles[0] == pytest.approx(values[-1], abs=0.1)


@pytest.mark.parametrize("method", GENERAL)
@pytest.mark.parametrize("spikes", [[0.5], [-1.5], [40.0], [1e12], [40.0, 40.0], [3.0, -3.0]])
def test_on_a_sparse_log_spikes_leave_no_trace(method, spikes):
    values = np.arange(7.0 + len(spikes))
    values[6:-1] += spikes
    belief = follow(SURE, sparse(values), method)[-1]
    values[6:-1] = math.nan
    assert_is_exact(belief, SURE, sparse(values), within=0.4)


@pytest.mark.parametrize("name", ["ebike", "ebike-paper"])
@pytest.mark.parametrize("method", GENERAL)
def test_each_filter_follows_a_battery(name, method):
    # A few hundred blind particles collapse in the battery's twelve states, and then pass or fail by luck.
    particles = 3000 if method == "bootstrap" else 300
    model = load_model(name, QUIET | {"filter": {"method": method, "particles": particles}})
    tracker = Tracker(model)
    for sample, truth in islice(simulate_with_truth(model, 1), 300):
        step = tracker.step(sample)
        soc = model.dynamics.estimates(truth[:, None], step.inputs)["soc"].item()
    assert step.estimate["soc"].mean == pytest.approx(soc, abs=0.03)


def test_each_resampler_is_unbiased_and_adds_no_more_chance_than_multinomial():
    weights, rng = np.array([0.10, 0.15, 0.30, 0.45]), np.random.default_rng(0)
    for name, resample in RESAMPLERS.items():
        copies = np.array([np.bincount(resample(weights, 4, rng), minlength=4) for _ in range(8000)])
        assert copies.mean(axis=0) == pytest.approx(4 * weights, abs=0.035), name
        variance = copies.var(axis=0).sum() / (4 * weights @ (1 - weights))
        assert variance == pytest.approx(1.0, abs=0.05) if name == "multinomial" else variance < 0.7
        if name in ("systematic", "residual"):
            assert (copies >= np.floor(4 * weights)).all()


def test_smoothing_separates_copies_and_keeps_mean_and_covariance():
    rng = np.random.default_rng(0)
    cloud = np.repeat(rng.multivariate_normal([1, 1e-6], [[1, 8e-8], [8e-8, 1e-14]], 50).T, 400, axis=1)
    smoothed = smooth(cloud, 0.5, rng)
    assert len(np.unique(smoothed[1])) == cloud.shape[1]
    assert smoothed.mean(axis=1) == pytest.approx(cloud.mean(axis=1), rel=1e-9)
    np.testing.assert_allclose(np.cov(smoothed), np.cov(cloud), rtol=0.03)


@pytest.mark.parametrize("seed", range(6))
def test_smoothing_does_not_let_an_unknown_baseline_explain_exponential_growth(seed):
    # A heavy-tailed prior, as `fit` gives from very few units. This unit's true baseline is 0.
    prior = {
        "names": ["phi", "log_excess", "beta"],
        "mean": [0.02, -3.4, 0.008],
        "sd": [0.016, 0.4, 0.004],
        "correlation": [[1, -0.9, 0], [-0.9, 1, 0], [0, 0, 1]],
        "degrees_of_freedom": 3,
    }
    dynamics, belief = load_model("exponential", {"parameters": {"prior": prior}}).dynamics, None
    follower = FILTERS["bootstrap"](dynamics, FilterSettings(particles=2000), np.random.default_rng(seed))
    life = list(islice(simulate_with_truth(load_model("exponential"), 4), 140))
    for sample, _ in life:
        belief = follower.update(belief, Inputs(), sample.values["value"], 1.0)
    (phi, _, beta), (_, true_states) = belief.particles @ belief.weights, life[-1]
    assert phi == pytest.approx(0, abs=0.02)
    assert beta == pytest.approx(true_states[2], abs=0.005)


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


class WithRateSensor(Linear):
    other_measurements = ("speed",)

    def observe_other(self, name, x, u):
        return x[1], self.rate_sd


@pytest.mark.parametrize("method", GENERAL)
def test_a_second_sensor_narrows_the_belief_as_bayes_rule_says(method):
    model = load_model("linear", QUIET | {"filter": {"particles": 5000, "method": method}})
    linear = WithRateSensor(**model.dynamics.model_dump())
    tracker, speed = Tracker(replace(model, dynamics=linear)), linear.rate + linear.rate_sd
    readings = [speed, math.nan, speed, 1000 * speed, speed]
    for k, reading in enumerate(readings):
        rate = tracker.step(Sample(k * 1e-6, {"value": 0.0, "speed": reading})).estimate["rate"]
    # The prior and three readings have equal weight. The missing one and the spike have none.
    assert rate.mean == pytest.approx(linear.rate + 0.75 * linear.rate_sd, abs=0.05 * linear.rate_sd)
    assert rate.sd == pytest.approx(linear.rate_sd / 2, rel=0.05)
