"""The filter of the kind `fleet-curve`, against the exact posterior. The lives are simulated."""

from itertools import islice

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from pfstream import InputError, Tracker, load_model, simulate
from pfstream.dynamics.wear import fleet_curve
from pfstream.filters import curve
from pfstream.weighted import mean_and_sd

MODEL = load_model("fleet-curve", {"parameters": {"clock_start": 0.0}, "filter": {"particles": 3000}})


def exact(t, readings):
    """The mean and sd of the life and of the present level, from one normal likelihood for each life."""
    kind, (mode,) = MODEL.dynamics, MODEL.dynamics.modes
    lives, logs, levels = np.linspace(t[-1] * 1.02, 450, 300), [], []
    for life in lives:
        mean = np.interp(t / life, kind.knots, mode.mean[0])
        shapes = np.array([np.interp(t / life, kind.knots, shape[0]) for shape in mode.shapes])
        signal = shapes.T @ shapes
        covariance = signal + kind.measurement_sd**2 * np.eye(len(t))
        prior = norm.logpdf(np.log(life), np.log(mode.life), mode.log_life_sd) - np.log(life)
        logs.append(prior + multivariate_normal.logpdf(readings, mean, covariance))
        gain = np.linalg.solve(covariance, signal[-1])
        levels.append((mean[-1] + gain @ (readings - mean), signal[-1, -1] - gain @ signal[-1]))
    weights = np.exp(logs - np.max(logs))
    weights /= weights.sum()
    means, variances = np.transpose(levels)
    level, between = mean_and_sd(means, weights)
    return mean_and_sd(lives, weights), (level, np.sqrt(between**2 + weights @ variances))


@pytest.mark.parametrize("seed", [1, 2])
def test_it_gives_the_exact_posterior(seed, monkeypatch):
    monkeypatch.setattr(curve, "NOISE_LEARNING_RATE", 0.0)  # the exact one knows the noise
    monkeypatch.setattr(curve, "FULL_TRUST_SD", 10.0)
    monkeypatch.setattr(fleet_curve, "STARTS_ON_TIME", (0, 1, 0))  # and that the unit began new
    samples = list(simulate(MODEL, seed))
    samples, tracker = samples[: len(samples) * 3 // 4 : 3], Tracker(MODEL)
    estimate = [tracker.step(sample) for sample in samples][-1].estimate
    truths = exact(*np.transpose([(sample.t, sample.values["value"]) for sample in samples]))
    for name, (mean, sd) in zip(("life", "value"), truths, strict=True):
        assert estimate[name].mean == pytest.approx(mean, abs=0.15 * sd)
        assert estimate[name].sd == pytest.approx(sd, rel=0.1)


def test_the_lambda_rule_alone_predicts_and_seldom():
    tracker = Tracker(load_model("fleet-curve"))
    steps = [tracker.step(sample) for sample in simulate(tracker.model, 3)]
    reasons = [step.prediction.reason for step in steps if step.predicted]
    assert set(reasons) <= {"first", "mismatch", "outlived"}
    assert 2 < len(reasons) < 0.12 * len(steps)


def test_a_spike_is_ignored():
    tracker = Tracker(load_model("fleet-curve"))
    *samples, last = islice(simulate(tracker.model, 3), 60)
    before = [tracker.step(sample) for sample in samples][-1].estimate["life"]
    last.values["value"] += 5
    assert tracker.step(last).estimate["life"].mean == pytest.approx(before.mean, rel=0.01)


def test_a_curve_of_the_wrong_length_is_refused():
    with pytest.raises(InputError, match="does not fit the knots"):
        load_model("fleet-curve", {"parameters": {"knots": [0.0, 0.5, 1.0]}})
