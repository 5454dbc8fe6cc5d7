"""A simulated fleet of pumps, from equations that the product does not know.

A bearing fault and a seal fault each move sensors of their own. Speed and ambient temperature move the
sensors more than wear does, and a heavy load wears a pump faster.
"""

import numpy as np

from pfstream.ingest.logs import Run

SENSORS = ("vibration", "temperature", "current", "pressure", "leak")
NOISE = np.array([0.03, 0.5, 0.08, 0.04, 0.02])
FAULTS = {"bearing": NOISE * [16, 10, 6, 0, 0], "seal": NOISE * [0, 3, -5, -12, 14]}
LIFE, LOAD_EFFECT = 100.0, 1.2


def levels(rng, count, low, high, hold):
    """Random levels, each held for `hold` rows on average."""
    return rng.uniform(low, high, count)[np.cumsum(rng.random(count) < 1 / hold) % count]


def pump(seed, fault=None, speeds=None, loaded=False, wear_shows=1.0):
    """One run to failure. With no `speeds`, speed changes freely. The load is 0.5 unless `loaded`."""
    rng, rows = np.random.default_rng(seed), 600
    fault = fault or ("bearing", "seal")[seed % 2]
    speed = rng.choice(speeds, rows) * 1.0 if speeds else levels(rng, rows, 900, 1800, 5)
    ambient = 15 + 8 * np.sin(np.arange(rows) / 4 + rng.uniform(0, 6))
    load = (
        np.clip(rng.uniform(0.15, 0.85) + levels(rng, rows, -0.1, 0.1, 8), 0, 1)
        if loaded
        else np.full(rows, 0.5)
    )
    used = np.cumsum(np.exp(LOAD_EFFECT * (load - 0.5))) / (LIFE * rng.lognormal(0, 0.1 if loaded else 0.2))
    bend, start = rng.normal(3.5, 0.4), rng.normal(0, 0.05)
    damage = start + (rng.normal(1, 0.04) - start) * np.expm1(bend * np.minimum(used, 2)) / np.expm1(bend)
    turning = speed / 1500
    healthy = [
        2 * turning**2,
        30 + ambient + 9 * turning,
        6 * turning + 2 * load,
        4 * turning**2,
        0.2 + 0 * load,
    ]
    readings = (
        np.transpose(healthy) + np.outer(wear_shows * damage, FAULTS[fault]) + rng.normal(0, NOISE, (rows, 5))
    )
    columns = {"speed": speed, "ambient": ambient, "load": load} | dict(zip(SENSORS, readings.T, strict=True))
    end = int(np.searchsorted(used, 1.0)) + 1
    return Run(f"pump{seed}", "cycle", np.arange(1.0, end + 1), {k: v[:end] for k, v in columns.items()}, 0)


def rows_of(run, start=0.0, end=1.0):
    """The part of a run between two shares of its life."""
    part = slice(int(start * len(run.t)), int(end * len(run.t)))
    return Run(run.name, run.time_unit, run.t[part], {k: v[part].copy() for k, v in run.values.items()}, 0)


def write(run, folder):
    path = folder / f"{run.name}.csv"
    table = np.column_stack([run.t, *run.values.values()])
    np.savetxt(path, table, "%.6g", ",", header=",".join(["cycle", *run.values]), comments="")
    return path
