"""Features against closed forms."""

import math

import numpy as np
import pytest
from pytest import approx

from pfstream.indicators.features import FeatureSettings, features, find_supply_hz

RATE = 25_600.0
SECONDS = np.arange(25_600) / RATE
NOISE = np.random.default_rng(0).standard_normal(400_000)


def sine(hz, amplitude=1.0):
    return amplitude * np.sin(2 * np.pi * hz * SECONDS)


def test_a_sine():
    mean_root = math.gamma(0.75) / (math.sqrt(math.pi) * math.gamma(1.25))
    expected = {
        "mean": 0,
        "sd": 3 / 2**0.5,
        "skewness": 0,
        "kurtosis": 1.5,
        "peak_to_peak": 6,
        "rms": 3 / 2**0.5,
        "crest_factor": 2**0.5,
        "shape_factor": math.pi / 8**0.5,
        "impulse_factor": math.pi / 2,
        "margin_factor": 1 / mean_root**2,
        "spectral_entropy": 0,
        "spectral_centroid": 4001,
        "spectral_kurtosis": -1,
        "envelope_rms": 0,
        "band_2": 0,
        "band_3": 3 / 2**0.5,
    }
    found = features(sine(4001, 3), RATE)
    # Far from the line, a frame holds only leakage from it and its mirror image, and those two beat.
    assert -1 <= found.pop("spectral_kurtosis") <= expected.pop("spectral_kurtosis") + 0.51
    assert {name: found[name] for name in expected} == approx(expected, abs=1e-4)


def test_gaussian_noise():
    mean_root = 2**0.25 * math.gamma(0.75) / math.sqrt(math.pi)
    peak = np.abs(NOISE).max()
    expected = {
        "mean": 0,
        "sd": 2,
        "skewness": 0,
        "kurtosis": 3,
        "rms": 2,
        "crest_factor": peak,
        "shape_factor": math.sqrt(math.pi / 2),
        "impulse_factor": peak * math.sqrt(math.pi / 2),
        "margin_factor": peak / mean_root**2,
        "spectral_centroid": RATE / 4,
        # A Rayleigh envelope, of the three quarters of the power that are in the default band.
        "envelope_rms": 2 * math.sqrt(0.75 * (2 - math.pi / 2)),
        **{f"band_{k}": 2 / 8**0.5 for k in range(1, 9)},
    }
    found = features(2 * NOISE, RATE)
    assert {name: found[name] for name in expected} == approx(expected, rel=0.01, abs=0.015)
    assert found["spectral_kurtosis"] == approx(0, abs=0.07)
    # Each bin's power is exponential, which costs 1 − γ against a flat spectrum.
    assert found["spectral_entropy"] == approx(1 - (1 - np.euler_gamma) / math.log(200_000), abs=3e-4)


def test_skewness_and_kurtosis_of_squared_noise_are_those_of_chi_squared():
    found = features(NOISE**2, RATE, names=["skewness", "kurtosis"])
    assert found == approx({"skewness": 8**0.5, "kurtosis": 15}, rel=0.04)


def test_noise_that_is_on_a_quarter_of_the_time_has_a_spectral_kurtosis_of_six():
    bursts = NOISE * (np.arange(len(NOISE)) // 10_000 % 4 == 0)
    assert features(bursts, RATE)["spectral_kurtosis"] == approx(2 / 0.25 - 2, rel=0.1)


def test_the_envelope_spectrum_finds_a_modulation_under_a_louder_hum():
    settings = FeatureSettings(envelope_band_hz=(4000, 6000), faults_hz={"outer": 107, "inner": 160})
    found = features((1 + sine(107, 0.4)) * sine(5000, 2) + sine(50, 20), RATE, settings)
    assert (found["envelope_peak"], found["envelope_at_outer"]) == approx((0.8, 0.8))
    assert (found["envelope_rms"], found["envelope_at_inner"]) == approx((0.8 / 2**0.5, 0))


@pytest.mark.parametrize("supply", [50.0, 49.6])
def test_sidebands_harmonics_and_noise_are_shares_of_the_supply(supply):
    current = sine(supply) + sine(supply - 6, 0.03) + sine(supply + 6, 0.04) + sine(5 * supply, 0.1)
    current = 14 * (current + 0.01 * NOISE[: len(current)])
    found = features(current, RATE, FeatureSettings(supply_hz=50))
    shares = found["sidebands"], found["harmonics"], found["noise_floor"]
    assert shares == approx((0.05, 0.1, 0.01 * 2**0.5), rel=0.03)
    assert (find_supply_hz(current, RATE), find_supply_hz(NOISE, RATE)) == (supply, None)


def test_channels_have_suffixes_and_only_what_is_asked_for_comes_back():
    settings = FeatureSettings(bands_hz=[(0, 100), (100, 1000)])
    window = np.stack([sine(50), sine(500, 2)])
    names = list(features(window[0], RATE, settings))
    assert list(features(window, RATE, settings)) == [f"{name}_ch{n}" for n in (1, 2) for name in names]
    found = features(window, RATE, settings, ["band_100_1000_hz_ch2", "band_100_1000_hz_ch1", "rms"])
    assert found == approx({"band_100_1000_hz_ch1": 0, "band_100_1000_hz_ch2": 2**0.5})


@pytest.mark.parametrize("scale", [0, 1e-170, 1e-100, 1, 1e14])
@pytest.mark.parametrize("points", [16, 17, 1001])
def test_every_feature_is_finite_even_where_the_settings_miss_the_spectrum(scale, points):
    far = FeatureSettings(
        bands_hz=[(1e5, 2e5)], envelope_band_hz=(1e5, 2e5), faults_hz={"a": 1e5}, supply_hz=1e5
    )
    for settings in far, FeatureSettings(supply_hz=50):
        assert np.isfinite(list(features(scale * NOISE[:points], RATE, settings).values())).all()
