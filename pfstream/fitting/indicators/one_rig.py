"""A model for one machine that has not failed, from its own past and a limit on one feature.

The kind `rig` learns as it tracks, so there is little to fit. The stretch is followed as a tracker would
follow it, and the model keeps what that showed: the healthy level, the noise, and how long it has lasted.
"""

from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from pfstream.dynamics.wear.baseline import BEND_SIZE, LEAST_NOISE, STEADY_READINGS, Baseline
from pfstream.errors import InputError
from pfstream.indicators.features import without_channel
from pfstream.ingest.live.payloads import LEVELS
from pfstream.ingest.logs import Run
from pfstream.sample import SECONDS_PER_UNIT
from pfstream.settings import Table, suggest
from pfstream.weighted import Array
from pfstream.words import duration

# The life is unknown, so the horizon is generous: this many times the stretch, and at least a year.
HORIZON_IN_STRETCHES, YEAR_S = 1000, 365 * 86400
PREDICTION_STEPS = 50
# Runs that have all gone less than this share of the way to the limit are healthy stretches.
LEAST_WEAR = 0.2


class OneRig(NamedTuple):
    model: Table
    """Ready for `save_model` or `build_model`."""
    summary: list[str]


def suits_one_rig(runs: Sequence[Run], feature: str, limit: float) -> bool:
    """Whether the runs can say nothing of how lives differ: there is only one, or none has worn far."""

    def has_worn(readings: Array) -> bool:
        start, end = (
            np.median(part) for part in (readings[: len(readings) // 5 + 1], readings[-STEADY_READINGS:])
        )
        return bool((end - start) * np.sign(limit - start) > LEAST_WEAR * abs(limit - start))

    return len(runs) == 1 or not any(has_worn(_readings(run, feature)) for run in runs)


def fit_one_rig(run: Run, feature: str, limit: float, section: Mapping[str, Any] | None = None) -> OneRig:
    """`section` is what is known of the `[indicator]` section, such as `sample_rate_hz` and `window`."""
    readings, unit = _readings(run, feature), run.time_unit
    start = float(np.median(readings[: max(len(readings) // 5, STEADY_READINGS)]))
    sign = 1.0 if limit > start else -1.0
    if (sign < 0 and _is_amplitude(feature)) or limit == start:
        raise InputError(
            f"--threshold: {feature} starts at {start:.3g}, so {limit:g} is no worse than a healthy unit; "
            "give the level at failure, in the recording's unit"
        )
    noise = max(_noise(readings), LEAST_NOISE * abs(limit - start))
    seen = Baseline(noise)
    for age, reading in zip((run.t - run.t[0]).tolist(), readings.tolist(), strict=True):
        seen.age = age
        seen.add(sign * reading, sign * limit)
    healthy = seen.blocks[: seen.last_healthy() + 1] if seen.has_trend else seen.blocks
    level = sign * seen.level
    horizon = max(HORIZON_IN_STRETCHES * seen.age, YEAR_S / SECONDS_PER_UNIT.get(unit, 60.0))
    model = {
        "kind": "rig",
        "description": f"One machine's {feature}, followed to {limit:g}",
        "time_unit": unit,
        "indicator": {**(section or {}), "baseline": 0, "terms": {feature: {"weight": 1.0}}},
        "parameters": {
            "feature": feature,
            "measurement_sd": noise,
            "healthy": [level, sign * max(healthy)],
            "lasted": seen.age,
        },
        "hazard": {"direction": "rising" if sign > 0 else "falling", "threshold": limit},
        "prediction": {"horizon": horizon, "steps": PREDICTION_STEPS},
        "simulation": {"step": float(np.median(np.diff(run.t)))},
    }
    now = sign * median(seen.latest)
    summary = [
        f"{run.name}: one machine, {len(readings):,} windows over {duration(seen.age, unit, 6)}",
        f"{feature} is {level:.3g} when healthy, with noise of {noise:.2g}; "
        f"it fails on {'rising' if sign > 0 else 'falling'} to {limit:g}",
        _verdict(feature, now, (now - level) / (limit - level), seen.has_trend),
    ]
    return OneRig(model, summary)


def _noise(readings: Array) -> float:
    """Second differences take out a trend, and the cap keeps spikes and steps from passing for noise."""
    sizes = np.abs(np.diff(readings, 2)) / BEND_SIZE
    return float(np.minimum(sizes, 5 * np.median(sizes)).mean())


def _verdict(feature: str, now: float, worn: float, has_trend: bool) -> str:
    if worn >= 1:
        return f"{feature} ends at {now:.3g}, past the limit; given several such runs, it learns from them"
    if has_trend:
        return f"wear has begun: {feature} ends at {now:.3g}, {worn:.0%} of the way to the limit"
    return "no trend yet: until one shows, the model gives only a lower bound on the life"


def _is_amplitude(feature: str) -> bool:
    """Wear does not make a machine quieter, so a lower limit on its level is a slip."""
    return without_channel(feature) in LEVELS


def _readings(run: Run, feature: str) -> Array:
    if feature not in run.values:
        raise InputError(f"--threshold: there is no feature {feature}; {suggest(feature, run.values)}")
    if len(run.t) < STEADY_READINGS:
        cure = f"give {STEADY_READINGS} or more, or use the model rig, which needs none"
        raise InputError(f"{run.name}: only {len(run.t)} usable window(s); {cure}")
    return run.values[feature]
