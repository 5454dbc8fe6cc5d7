"""The features of one window of vibration or current. docs/how-to/waveforms.md defines each.

Every feature of a finite window is finite: a ratio whose denominator is zero is taken as zero.
"""

import math
import re
from collections.abc import Callable, Collection
from functools import cached_property, lru_cache, partial
from typing import Annotated, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from pfstream.sample import LARGEST_VALUE
from pfstream.settings import Settings
from pfstream.weighted import Array

# The shortest window gives each of the default bands one bin of its spectrum.
FEWEST_POINTS, EQUAL_BANDS = 16, 8
# A motor's current holds little above its thirteenth harmonic.
HIGHEST_HARMONIC = 13
# A Blackman taper spreads a line over this many bins each side, and leaks a thousandth of it beyond.
LINE_BINS = 3
# How far the supply may be from its stated frequency. Mains stays within 1%; the rest is a margin.
SUPPLY_DRIFT = 0.03
# Spectral kurtosis needs frames shorter than the time between a bearing's impacts.
FRAME_POINTS = 64
# Unbalance shows at the shaft's own rate, and misalignment at twice that.
ORDERS = (1, 2)
SPEED = "speed_rpm"

Band = tuple[NonNegativeFloat, PositiveFloat]


class FeatureSettings(Settings):
    bands_hz: tuple[Band, ...] = ()
    """The bands whose RMS is a feature, each as `[low, high]`. If empty, there are eight equal bands up to
    half the sample rate."""
    envelope_band_hz: Band | None = None
    """The resonance to demodulate, as `[low, high]`. If unset, it is everything above an eighth of the sample
    rate."""
    faults_hz: dict[Annotated[str, Field(pattern=r"^[a-z][a-z0-9_]*$")], PositiveFloat] = Field(
        default_factory=dict
    )
    """Named fault frequencies to look for in the envelope's spectrum, such as `outer_race`."""
    supply_hz: PositiveFloat | None = None
    """The frequency of a motor's supply. Setting it adds the features `sidebands`, `harmonics` and
    `noise_floor`."""
    sideband_span_hz: PositiveFloat | None = None
    """How far to look for sidebands on each side of the supply. If unset, it is 60% of `supply_hz`."""
    speed_rpm: PositiveFloat | None = None
    """The shaft speed at which `supply_hz` and `faults_hz` hold. If set, they are scaled to each window's
    speed."""

    @model_validator(mode="after")
    def _bands_rise(self) -> Self:
        for low, high in (*self.bands_hz, self.envelope_band_hz or (0, 1)):
            if low >= high:
                raise ValueError(f"the band [{low:g}, {high:g}] is empty; give its lower edge first")
        return self


_DEFAULTS = FeatureSettings()


def features(
    window: Array,
    sample_rate_hz: float,
    settings: FeatureSettings = _DEFAULTS,
    names: Collection[str] | None = None,
    speed_rpm: float | None = None,
) -> dict[str, float]:
    """The features of a window (channels by points): all of them, or those of `names` that it has."""
    channels = np.atleast_2d(np.asarray(window, dtype=np.float64))
    settings = _at_speed(settings, channels, sample_rate_hz, _turning(speed_rpm))
    formulas, found = _formulas(settings), {}
    for points, suffix in zip(channels, _suffixes(len(channels)), strict=True):
        channel = _Channel(points, sample_rate_hz, settings)
        for name, formula in formulas.items():
            if names is None or name + suffix in names:
                found[name + suffix] = float(formula(channel))
    return found


def without_channel(name: str) -> str:
    return re.sub(r"_ch\d+$", "", name)


def find_supply_hz(window: Array, sample_rate_hz: float) -> float | None:
    """The frequency of a line that holds most of the first channel's power, as a motor's supply does."""
    channel = _Channel(np.atleast_2d(np.asarray(window, dtype=np.float64))[0], sample_rate_hz, _DEFAULTS)
    peak = int(channel.tapered.argmax())
    if peak <= LINE_BINS or channel.tapered[_line(peak)].sum() <= 0.8 * channel.tapered.sum():
        return None
    return round(channel.centre_of(peak) * channel.bin_hz, 1)


def is_feature(name: str, settings: FeatureSettings) -> bool:
    return without_channel(name) in _formulas(settings)


def find_settings(window: Array, sample_rate_hz: float, speed_rpm: float | None) -> dict[str, float | None]:
    """The settings that a machine's first window gives."""
    return {"supply_hz": find_supply_hz(window, sample_rate_hz), SPEED: _turning(speed_rpm)}


def _turning(speed_rpm: float | None) -> float | None:
    """The speed in either direction, if it is that of a turning shaft."""
    return abs(speed_rpm) if speed_rpm and abs(speed_rpm) < LARGEST_VALUE else None


def _at_speed(
    settings: FeatureSettings, window: Array, sample_rate_hz: float, speed_rpm: float | None
) -> FeatureSettings:
    """The settings for this window. Either the supply or the speed implies the other, but for the slip."""
    if not (usual_rpm := settings.speed_rpm):
        return settings
    supply_hz, ratio = settings.supply_hz, (speed_rpm or usual_rpm) / usual_rpm
    if supply_hz:
        found_hz = find_supply_hz(window, sample_rate_hz)
        if found_hz and not speed_rpm:
            ratio = found_hz / supply_hz
        supply_hz = found_hz or supply_hz * ratio
    faults_hz = {name: hz * ratio for name, hz in settings.faults_hz.items()}
    return settings.model_copy(
        update={"supply_hz": supply_hz, "faults_hz": faults_hz, SPEED: usual_rpm * ratio}
    )


class _Channel:
    """What the features share, each worked out once and only if it is needed."""

    def __init__(self, points: Array, sample_rate_hz: float, settings: FeatureSettings) -> None:
        self.x, self.settings = points, settings
        self.bin_hz, self.nyquist_hz = sample_rate_hz / len(points), sample_rate_hz / 2
        self.mean = float(points.mean())
        self.centred = points - self.mean
        self.variance = float(self.centred @ self.centred) / len(points)
        self.rms = math.sqrt(self.variance + self.mean**2)

    @cached_property
    def size(self) -> Array:
        return np.abs(self.x)

    @cached_property
    def spectrum(self) -> np.ndarray[tuple[int, ...], np.dtype[np.complex128]]:
        return np.fft.rfft(self.centred)

    @cached_property
    def power(self) -> Array:
        """Each bin's part of the variance."""
        return _scaled(np.abs(self.spectrum) ** 2, self.variance)

    @cached_property
    def tapered(self) -> Array:
        """`power` under a taper, without which a strong line leaks over the weak ones beside it."""
        taper = _blackman(len(self.x))
        # Part of a cycle shifts the plain mean, and taking that away would put a line at 0 Hz.
        level = self.centred - np.average(self.centred, weights=taper)
        return _scaled(np.abs(np.fft.rfft(level * taper)) ** 2, self.variance)

    def bins(self, low_hz: float, high_hz: float) -> slice:
        """The bins above `low_hz`, up to and including `high_hz`."""
        return slice(*(max(math.floor(edge / self.bin_hz + 1e-9) + 1, 0) for edge in (low_hz, high_hz)))

    def centre_of(self, peak: int) -> float:
        """Where a line lies, in fractions of a bin."""
        power = self.tapered[line := _line(peak)]
        return int(line.start) + _ratio(power @ np.arange(len(power)), power.sum())

    def moment(self, order: int) -> float:
        square = self.centred * self.centred
        mean = square @ (square if order == 4 else self.centred) / len(square)
        return _ratio(mean, self.variance ** (order / 2))

    def entropy(self) -> float:
        shares = _scaled(self.power[1:], 1.0)
        return _ratio(-shares @ np.log(shares + 1e-300), math.log(max(len(shares), 1)))

    def centroid(self) -> float:
        return _ratio(self.power @ np.arange(len(self.power)), self.variance) * self.bin_hz

    def band(self, low_hz: float, high_hz: float) -> float:
        return math.sqrt(self.power[self.bins(low_hz, high_hz)].sum())

    def line(self, hz: float) -> float:
        return math.sqrt(self.tapered[_line(round(hz / self.bin_hz))].sum())

    def equal_band(self, index: int) -> float:
        width = self.nyquist_hz / EQUAL_BANDS
        return self.band(index * width, (index + 1) * width)

    def spectral_kurtosis(self) -> float:
        """The largest over frequency of <|X|⁴> / <|X|²>² − 2, over short frames (Antoni 2006)."""
        length = min(FRAME_POINTS, max(len(self.x) // 4, 4))
        if len(self.x) < length:
            return 0.0
        frames = np.lib.stride_tricks.sliding_window_view(self.centred, length)[:: length // 2]
        power = np.abs(np.fft.rfft(frames * _hann(length))[:, 1:-1]) ** 2
        mean = power.mean(axis=0)
        # A bin that holds only rounding error has a kurtosis too, but not the signal's.
        is_real = mean > 1e-12 * mean.max()
        return float(((power[:, is_real] / mean[is_real]) ** 2).mean(axis=0).max(initial=0.0)) - 2

    @cached_property
    def envelope(self) -> Array:
        """The envelope spectrum: the amplitude of each line in the band's analytic envelope."""
        band = self.bins(*self.settings.envelope_band_hz or (self.nyquist_hz / 4, self.nyquist_hz))
        envelope = np.abs(np.fft.ifft(2 * self.spectrum[band], len(self.x))) if self.power[band].size else 0.0
        swing = (envelope - np.mean(envelope)) * _hann(len(self.x))
        return np.asarray(np.abs(np.fft.rfft(swing)) * 4 / len(self.x))

    def envelope_at(self, hz: float) -> float:
        """The strongest line near `hz`: rolling elements slip by a percent or two."""
        slack = max(0.02 * hz, self.bin_hz)
        return float(self.envelope[self.bins(hz - slack, hz + slack)].max(initial=0.0))

    @cached_property
    def around_supply(self) -> dict[str, float]:
        """What is beside the supply's line, at its multiples, and anywhere else, as shares of its RMS."""
        hz, power = self.settings.supply_hz or 0.0, self.tapered
        slack = max(SUPPLY_DRIFT * hz, self.bin_hz)
        near = self.bins(hz - slack, hz + slack)
        if not power[near].size:
            return dict.fromkeys(_SUPPLY_PARTS, 0.0)
        centre = self.centre_of(near.start + int(power[near].argmax()))
        span = self.settings.sideband_span_hz or 0.6 * hz
        owner = np.full(len(power), 2)
        owner[self.bins(centre * self.bin_hz - span, centre * self.bin_hz + span)] = 0
        for multiple in range(2, HIGHEST_HARMONIC + 1):
            owner[_line(round(multiple * centre))] = 1
        owner[_line(round(centre))] = 3
        *parts, supply = np.bincount(owner, power, 4)
        return {
            name: math.sqrt(_ratio(part, supply)) for name, part in zip(_SUPPLY_PARTS, parts, strict=True)
        }

    def supply_part(self, name: str) -> float:
        return self.around_supply[name]


_Formula = Callable[[_Channel], float]
_SUPPLY_PARTS = ("sidebands", "harmonics", "noise_floor")
_ALWAYS: dict[str, _Formula] = {
    "mean": lambda c: c.mean,
    "sd": lambda c: math.sqrt(c.variance),
    "skewness": lambda c: c.moment(3),
    "kurtosis": lambda c: c.moment(4),
    "peak_to_peak": lambda c: c.x.max() - c.x.min(),
    "rms": lambda c: c.rms,
    "crest_factor": lambda c: _ratio(c.size.max(), c.rms),
    "shape_factor": lambda c: _ratio(c.rms, c.size.mean()),
    "impulse_factor": lambda c: _ratio(c.size.max(), c.size.mean()),
    "margin_factor": lambda c: _ratio(c.size.max(), np.sqrt(c.size).mean() ** 2),
    "spectral_entropy": _Channel.entropy,
    "spectral_centroid": _Channel.centroid,
    "spectral_kurtosis": _Channel.spectral_kurtosis,
    # The taper's noise bandwidth is 1.5 bins, and a line's power is half its amplitude squared.
    "envelope_rms": lambda c: math.sqrt(c.envelope @ c.envelope / 3),
    "envelope_peak": lambda c: c.envelope[1:].max(initial=0.0),
}


def _formulas(settings: FeatureSettings) -> dict[str, _Formula]:
    formulas = dict(_ALWAYS)
    for name, hz in settings.faults_hz.items():
        formulas[f"envelope_at_{name}"] = partial(_Channel.envelope_at, hz=hz)
    for low, high in settings.bands_hz:
        formulas[f"band_{low:g}_{high:g}_hz"] = partial(_Channel.band, low_hz=low, high_hz=high)
    for index in range(0 if settings.bands_hz else EQUAL_BANDS):
        formulas[f"band_{index + 1}"] = partial(_Channel.equal_band, index=index)
    for name in _SUPPLY_PARTS if settings.supply_hz else ():
        formulas[name] = partial(_Channel.supply_part, name=name)
    if settings.speed_rpm:
        for order in ORDERS:
            formulas[f"order_{order}"] = partial(_Channel.line, hz=order * settings.speed_rpm / 60)
    return formulas


def _suffixes(channels: int) -> list[str]:
    return [""] if channels == 1 else [f"_ch{index + 1}" for index in range(channels)]


def _line(peak: int) -> slice:
    return slice(max(peak - LINE_BINS, 0), peak + LINE_BINS + 1)


def _ratio(above: float | Array, below: float) -> float:
    return float(above / below) if below > 0 else 0.0


def _scaled(power: Array, total: float) -> Array:
    return power * _ratio(total, power.sum())


@lru_cache(maxsize=8)
def _blackman(points: int) -> Array:
    return np.asarray(np.blackman(points + 1)[:-1], dtype=np.float64)


@lru_cache(maxsize=8)
def _hann(points: int) -> Array:
    return 0.5 - 0.5 * np.cos(2 * np.pi * np.arange(points) / points)
