"""Battery logs as the rows of a regression."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from itertools import accumulate

import numpy as np

from pfstream.dynamics.battery.load import RECENT_S
from pfstream.dynamics.battery.preprocessor import GAP_IN_STEPS, SHORTEST_GAP_S
from pfstream.fitting.outcome import Life
from pfstream.weighted import Array, Indices

# A gap in which this share of the log's charge could have gone leaves the SOC after it unknown.
HARMLESS_GAP = 0.01
FEWEST_ROWS_IN_STRETCH = 5  # Each stretch adds an unknown SOC, which fewer rows would hardly determine.
FIRST_ROWS = 10  # The tracker's warm-up, in which it finds the SOC.


@dataclass(frozen=True)
class Rows:
    """A *stretch* is a part of a log without gaps, so that only the SOC at its start is unknown."""

    life: Indices
    stretch: Indices
    used_ah: Array
    current: Array
    fast: Array
    slow: Array
    rms_current: Array
    temperature: Array
    voltage: Array
    dt: Array
    weight: Array
    """Sums to 1. It follows the charge moved more than the time, so that parking does not outweigh riding."""

    def __len__(self) -> int:
        return len(self.life)

    def __getitem__(self, chosen: Indices | np.typing.NDArray[np.bool_]) -> "Rows":
        columns = {field.name: getattr(self, field.name)[chosen] for field in fields(self)}
        return Rows(**columns | {"weight": columns["weight"] / columns["weight"].sum()})

    @property
    def currents(self) -> Array:
        return np.stack([self.current, self.fast, self.slow])

    def thinned(self, most: int) -> "Rows":
        """Every nth row, and each log's last ones, where it meets the cut-off."""
        stride = math.ceil(len(self) / most)
        ends = np.flatnonzero(np.diff(self.life, append=-1))
        is_last = ends[self.life] - np.arange(len(self)) < most // (10 * len(ends))
        chosen = is_last | (np.arange(len(self)) % stride == 0)
        weight = np.where(is_last, 1, stride) * self.weight
        return replace(self, weight=weight)[chosen]


def battery_rows(lives: Sequence[Life], fast_s: float, slow_s: float) -> Rows:
    """`fast_s` and `slow_s` are the time constants of the two RC branches."""
    parts = [_columns(life, fast_s, slow_s) for life in lives]
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    life = np.repeat(np.arange(len(parts)), [len(part["dt"]) for part in parts])
    stretch = np.cumsum(columns.pop("starts"), dtype=np.intp) - 1
    rows = Rows(life, stretch, **columns)
    return replace(rows, weight=rows.weight / rows.weight.sum())


def low_pass(values: Array, dt: Array, seconds: float, start: float = 0.0) -> Array:
    steps = zip((-np.expm1(-dt / seconds)).tolist(), values.tolist(), strict=True)
    return np.array(
        list(accumulate(steps, lambda level, step: level + step[0] * (step[1] - level), initial=start))[1:]
    )


def _columns(life: Life, fast_s: float, slow_s: float) -> dict[str, Array]:
    run = life.run
    current, voltage = run.values["current"], run.values["voltage"]
    dt = np.diff(run.t, prepend=run.t[0])
    usual_dt = float(np.median(dt[1:]))
    is_gap = dt > max(SHORTEST_GAP_S, GAP_IN_STEPS * usual_dt)
    # A logger that writes only when something changes leaves gaps with the same current at both ends.
    is_gap &= np.abs(np.diff(current, prepend=0.0)) >= 0.01 * np.abs(current)
    counted = np.where(is_gap, 0.0, dt)
    moved = np.abs(current) * counted
    mean_load = moved.sum() / counted.sum() if moved.any() else 1.0
    starts = is_gap & (dt * mean_load > HARMLESS_GAP * moved.sum())
    starts[0] = True
    stretch = starts.cumsum() - 1
    used = np.cumsum(current * counted) / 3600
    through = np.where(is_gap, 0.0, current)
    rms = np.sqrt(low_pass(through**2, dt, RECENT_S, current[0] ** 2))
    columns = {
        "used_ah": used - used[starts][stretch],
        "current": current,
        "fast": low_pass(through, dt, fast_s),
        "slow": low_pass(through, dt, slow_s),
        "rms_current": rms,
        "temperature": run.values["temperature_c"],
        "voltage": voltage,
        "dt": counted,
        "weight": np.clip(counted, usual_dt, 10 * usual_dt) * (np.minimum(rms, mean_load) + 0.02 * mean_load),
    }
    # The filter finds the SOC from a run's first voltages, so the curve must be right there, load or none.
    columns["weight"][:FIRST_ROWS] = 3 * usual_dt * mean_load
    # A reading far under the rest, with no load to explain it, is the pack being switched off.
    kept = np.isfinite(voltage) & (voltage > 0.4 * np.nanmedian(voltage))
    sizes = np.bincount(stretch, kept)
    kept &= sizes[stretch] >= min(FEWEST_ROWS_IN_STRETCH, sizes.max())
    first_kept = np.diff(stretch[kept], prepend=-1).astype(bool).astype(float)
    return {name: column[kept] for name, column in columns.items()} | {"starts": first_kept}
