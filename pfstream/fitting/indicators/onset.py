"""Fit the kind `onset` to runs of an indicator that is 0 in a healthy unit and rises with wear."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfstream.dynamics.wear.onset import Lifetimes
from pfstream.errors import InputError
from pfstream.fitting.outcome import NOTHING, Given
from pfstream.fitting.zone import fit_zone
from pfstream.settings import Table, merge
from pfstream.weighted import Array

HORIZON_LIVES = 30  # The lifetimes of a few units give a very long tail.
# The interval's low end rests on the few paths that fail early. On a measured bearing it varies between seeds
# by about 12% with 1,000 paths and the default particles, and by about 6% with 4,000 of each.
PATHS, PARTICLES, STEPS = 4000, 4000, 40
# Rolling bearings have Weibull shapes near 1.5, and parts that wear steadily 3 or more.
USUAL_SHAPE, LOG_SHAPE_SD = 2.0, 0.7
# The first part of a life shows how much a healthy indicator varies. The onset is well clear of that.
HEALTHY_SHARE, ONSET_SD = 0.25, 3.0
ONSET_BOUNDS = (0.02, 0.5)  # As shares of the level at failure, so that the onset leaves time to warn.
MOST_BANDS = 8  # Bands of level, each with its own rate: enough for a curve that speeds up.
# Assumed sds between units, which one unit cannot show: of the level at failure (as a share) and of log pace.
LEVEL_SD, PACE_SD = 0.25, 0.7
# A failure is abrupt if the last tenth of the life rose this many times more than the tenth before. Steady
# exponential wear stays below it unless it grows over a million-fold in a life.
ABRUPT = 4.0
# A unit that shows no wear yet is taken to be this far through its life. The command calls that a guess.
FLAT_SO_FAR = 1 / 3


class Trace(NamedTuple):
    """One run's indicator against its age, and the noise of one window's, before the moving average."""

    name: str
    t: Array
    value: Array
    noise: float

    def time_to(self, levels: Array) -> Array:
        """When it first reached each level; its last time for one that it never did."""
        peak = np.maximum.accumulate(self.value)
        after = np.clip(peak.searchsorted(levels), 1, len(peak) - 1)
        share = (levels - peak[after - 1]) / np.maximum(peak[after] - peak[after - 1], 1e-100)
        return np.asarray(self.t[after - 1] + np.clip(share, 0, 1) * (self.t[after] - self.t[after - 1]))


def fit_onset(
    traces: Sequence[Trace], average: int, threshold: float | None = None, given: Given = NOTHING
) -> Table:
    """The sections of a model. Each run ends in failure, unless `threshold` says where failure is."""
    count, peaks = len(traces), np.array([trace.value.max() for trace in traces])
    top = float(peaks.mean()) if threshold is None else threshold
    noise = given.get("measurement_sd", max(float(np.median([trace.noise for trace in traces])), 1e-3 * top))
    onset = given.get("onset_level", _onset_level(traces, noise, top))
    lives = np.array([trace.t[-1] if threshold is None else _life(trace, onset, top) for trace in traces])
    wear = _wear(traces, onset, top, float(np.median(lives)), average)
    wear |= {name: given[name] for name in wear if name in given}
    if len(wear["levels"]) != len(wear["rates"]):
        raise InputError("--set: parameters.rates: give parameters.levels too, of the same length")
    abrupt = (sum(map(is_abrupt, traces)) + 0.5) / (count + 1) if threshold is None else 0.0
    zone = {}
    if threshold is None:
        zone["unit_sd"] = fit_zone(top - peaks, LEVEL_SD * top)["unit_sd"] * _student_stretch(count)
    parameters = {
        "measurement_sd": noise,
        "onset_level": onset,
        # One outlying window lifts the moving average for its whole length.
        "onset_readings": average + 1,
        **wear,
        "value_noise": _wander(traces, wear, onset, average),
        "abrupt_share": abrupt,
        "lifetimes": fit_lifetimes(lives).model_dump(),
    }
    return {
        "kind": "onset",
        "parameters": merge(parameters, given),
        "hazard": {"direction": "rising", "threshold": top, **zone},
        "prediction": {"horizon": HORIZON_LIVES * float(lives.max()), "paths": PATHS, "steps": STEPS},
        "filter": {"particles": PARTICLES},
        "update": {
            "warmup_samples": 1,
            "evidence": "all",
            "least_half_width": max(noise, 0.02 * top, zone.get("unit_sd", 0.0) / 2),
        },
        "simulation": {"step": float(np.median([np.median(np.diff(trace.t)) for trace in traces]))},
    }


def fit_lifetimes(lives: Array) -> Lifetimes:
    """The next unit's life, allowing for the uncertainty of both the Weibull scale and the shape.

    For a known shape, `Lifetimes` is the exact answer. But a few lives say little of the shape: with one
    estimate of it, the 95% interval from four simulated lives held only 91% of the next. So the result is
    given the mean and variance of the log life over the shape's whole posterior.
    """
    from scipy.special import digamma, polygamma

    count, logs = len(lives), np.log(lives / lives.max())
    z = np.linspace(-4, 6, 201)
    shapes = USUAL_SHAPE * np.exp(LOG_SHAPE_SD * z)
    log_sums = np.log(np.exp(np.outer(shapes, logs)).sum(axis=1))
    log_odds = (count - 1) * np.log(shapes) + shapes * logs.sum() - count * log_sums - z**2 / 2
    weights = np.exp(log_odds - log_odds.max())
    # For a known shape, shape × log life has the mean log_sum + offset, and this variance.
    offset, spread = digamma(1) - digamma(count), polygamma(1, 1) + polygamma(1, count)
    means = (log_sums + offset) / shapes
    mean = np.average(means, weights=weights)
    shape = math.sqrt(spread / np.average(spread / shapes**2 + (means - mean) ** 2, weights=weights))
    scale = lives.max() * math.exp(mean - (offset + math.log(count)) / shape)
    return Lifetimes(scale=scale, shape=shape, units=count)


def is_abrupt(trace: Trace) -> bool:
    earlier, late = np.interp(np.array([0.8, 0.9]) * trace.t[-1], trace.t, trace.value)
    return bool(trace.value.max() - late > ABRUPT * max(late - earlier, trace.noise))


def _onset_level(traces: Sequence[Trace], noise: float, top: float) -> float:
    # The lower quartile, since some units begin to wear even that early.
    healthy_rms = [np.sqrt(np.mean(each.value[each.t <= HEALTHY_SHARE * each.t[-1]] ** 2)) for each in traces]
    return float(
        np.clip(ONSET_SD * max(float(np.quantile(healthy_rms, 0.25)), noise), *np.multiply(ONSET_BOUNDS, top))
    )


def _life(trace: Trace, onset: float, threshold: float) -> float:
    """When the run reached the threshold, or would at the rate of its upper half."""
    peak, end = float(trace.value.max()), float(trace.t[-1])
    if peak >= threshold:
        return max(float(trace.time_to(np.array([threshold]))[0]), float(trace.t[1]))
    if peak <= onset:
        return end / FLAT_SO_FAR
    halfway = float(trace.time_to(np.array([peak / 2]))[0])
    return end + (end - halfway) * (threshold - peak) / (peak / 2)


def _student_stretch(count: int) -> float:
    """The model's spreads are normal. This factor gives one the 95% interval of Student's t for few units."""
    from scipy.special import stdtrit

    return float(stdtrit(count + 1, 0.975)) / 1.96


def _wear(traces: Sequence[Trace], onset: float, top: float, life: float, average: int) -> Table:
    """The fleet's rate in each band of level, from the time that units took to cross it, and their paces."""
    worn = [trace for trace in traces if trace.value.max() > onset + trace.noise]
    if not worn:
        rate = (top - onset) / (life * (1 - FLAT_SO_FAR))
        return {"levels": [onset], "rates": [rate], "pace_sd": 2 * PACE_SD, "pace_noise": 0.0}
    # A band must take a few windows to cross, or its rate is mostly noise.
    windows = sum(int((trace.value > onset).sum()) for trace in worn)
    bands = int(np.clip(windows // (4 * average), 1, MOST_BANDS))
    edges = np.linspace(onset, min(top, max(trace.value.max() for trace in worn)), bands + 1)
    reached = np.array([np.minimum(edges, trace.value.max()) for trace in worn])
    rises = np.diff(reached)
    spans = np.diff([trace.time_to(levels) for trace, levels in zip(worn, reached, strict=True)])
    rates = rises.sum(axis=0) / np.maximum(spans.sum(axis=0), 1e-9 * life)

    def log_paces(part: slice) -> Array:
        expected, taken = (rises / rates)[:, part].sum(axis=1), spans[:, part].sum(axis=1)
        return np.asarray(np.log((expected + 1e-9 * life) / (taken + 1e-9 * life)))

    paces, duration = log_paces(slice(None)), float(np.median(spans.sum(axis=1)))
    variance = np.var(paces, ddof=1) * (1 + 1 / len(worn)) if len(worn) > 1 else 0.0
    pace_sd = math.sqrt(variance + (PACE_SD / len(worn)) ** 2) * _student_stretch(len(worn))
    changes = log_paces(slice(bands // 2, None)) - log_paces(slice(bands // 2))
    # The means of a random walk's two halves differ by a third of the variance of the whole walk.
    change_sd = math.hypot(float(np.sqrt(3 * np.mean(changes**2))), PACE_SD / len(worn))
    return {
        "levels": ((edges[1:] + edges[:-1]) / 2).tolist(),
        "rates": (rates * math.exp(paces.mean())).tolist(),
        "pace_sd": pace_sd,
        "pace_noise": min(change_sd, pace_sd) / math.sqrt(max(duration, 1e-3 * life)),
    }


def _wander(traces: Sequence[Trace], wear: Table, onset: float, average: int) -> float:
    """The random walk that is left in each run once its own pace and its noise are taken out.

    It is measured over long spans, or the filter would take every burst for a lasting change of pace.
    """
    variances = []
    for trace in traces:
        if len(trace.t) <= (lag := max(len(trace.t) // 10, average)):
            continue
        rates = np.where(trace.value < onset, 0.0, np.interp(trace.value, wear["levels"], wear["rates"]))
        typical = np.append(0.0, (np.diff(trace.t) * (rates[1:] + rates[:-1]) / 2).cumsum())
        rise, expected, span = (each[lag:] - each[:-lag] for each in (trace.value, typical, trace.t))
        left = rise - expected * (rise @ expected) / max(expected @ expected, 1e-100)
        noise = 2 * trace.noise**2 / average
        variances.append(max(np.mean(left**2) - noise, noise / 4) / span.mean())
    return math.sqrt(np.mean(variances)) if variances else 0.0
