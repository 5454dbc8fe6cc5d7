"""The paper's battery, fitted by least squares to discharges that start full.

The pack's energy is fitted with the curve. The hazard is the SOC at which the failed logs ended, or,
with none, the SOC at which the curve meets the cut-off under the logs' mean load.
"""

from collections.abc import Sequence

import numpy as np

from pfstream.dynamics.battery.pola import open_circuit_voltage
from pfstream.errors import InputError
from pfstream.fitting.outcome import NOTHING, Fit, Given, Life
from pfstream.weighted import Array
from pfstream.words import figure

FEWEST_ROWS = 20  # About three for each unknown.
# Each unknown's first guess, bounds and prior sd. Voltages are shares of the highest reading, and the energy
# is a multiple of what the logs draw. The guesses of the shape are the paper's; the bounds only keep it sane.
UNKNOWNS = {
    "v0": (1.0, 0.8, 1.3, 0.1),
    "vl": (0.81, 0.3, 1.2, 0.1),
    "alpha": (-0.005, -0.5, 0.5, 0.1),
    "beta": (11.505, 2.0, 60.0, 10.0),
    "gamma": (1.553, 0.1, 100.0, 3.0),
    "resistance": (0.1, 1e-4, 1.0, 0.1),
    "energy_j": (1.05, 1.0, 20.0, 3.0),
}


def fit_battery_pola(lives: Sequence[Life], threshold: float, given: Given = NOTHING) -> Fit:
    from scipy.optimize import least_squares

    logs = [_columns(life) for life in lives]
    used, current, voltage = np.hstack(logs)
    deepest, full = used.max(), voltage.max()
    if len(used) < FEWEST_ROWS:
        raise InputError(f"{lives[0].run.name}: {len(used)} rows are too few; give {FEWEST_ROWS} or more")
    if deepest <= 0 or used.min() < -deepest:
        raise InputError(
            f"{lives[0].run.name}: the pack gains energy; give a discharge, with current positive"
        )
    # The optimiser sees each unknown in a unit that makes it about 1.
    units = np.array([full, full, 1, 1, 1, full / np.abs(current).max(), deepest])
    start, low, high, sd = np.array(list(UNKNOWNS.values())).T
    start_soc = given.get("start_soc", 1.0)

    def values(guess: Array) -> list[float]:
        return [given.get(name, float(value)) for name, value in zip(UNKNOWNS, guess * units, strict=True)]

    def misfit(guess: Array) -> Array:
        *shape, resistance, energy = values(guess)
        curve = open_circuit_voltage(start_soc - used / energy, *shape)
        return np.asarray(curve - current * resistance - voltage)

    # A weak prior on the paper's shape settles whatever the logs do not determine.
    pull = 0.01 * full / sd
    best = least_squares(
        lambda guess: np.append(misfit(guess), pull * (guess - start)), start, bounds=(low, high)
    ).x
    v0, vl, alpha, beta, gamma, resistance, energy = values(best)
    rms = max(float(np.sqrt(np.mean(misfit(best) ** 2))), 1e-4 * full)
    notes = [
        f"error {1000 * rms:.0f} mV RMS; "
        f"energy {figure(energy / 3600, 4)} Wh; resistance {resistance:.3g} ohm"
    ]

    if ends := [
        start_soc - log[0, -1] / energy for log, life in zip(logs, lives, strict=True) if life.failed
    ]:
        floor = float(np.mean(ends))
    else:
        grid = np.linspace(0, 1, 1001)
        loaded = open_circuit_voltage(grid, v0, vl, alpha, beta, gamma) - current.mean() * resistance
        floor = min(
            float(np.interp(threshold, np.maximum.accumulate(loaded), grid)), start_soc - deepest / energy
        )
        notes.append("no log reaches the cut-off, so the pack's energy is an extrapolation")
    parameters = {
        "energy_j": energy,
        **dict(zip(UNKNOWNS, values(best), strict=True)),
        "resistance_sd": 0.2 * resistance,
        "resistance_noise": 0.001 * resistance,
        "soc_noise": 1e-4,
        # The misfit is a slow error of the model, not white noise, so each reading is worth less.
        "measurement_sd": 3 * rms,
        **given,
    }
    load = {"low": 0.5 * float(current.mean()), "high": 1.5 * float(current.mean()), "hold": 10.0}
    model = {
        "kind": "battery-pola",
        "time_unit": "s",
        "parameters": parameters,
        "hazard": {"on": "soc", "direction": "falling", "threshold": floor},
        "prediction": {"horizon": max(86400.0, *(10.0 * np.ptp(life.run.t) for life in lives))},
        "update": {"warmup_samples": 10, "least_half_width": 0.02},
        "forecast": {"method": "markov", "memory": 16384.0},
        "simulation": {"inputs": {"current": load}},
    }
    return Fit(model, notes)


def _columns(life: Life) -> Array:
    """Energy used so far, current and voltage, at the rows that have a voltage."""
    t, current, voltage = life.run.t, life.run.values["current"], life.run.values["voltage"]
    measured = np.isfinite(voltage)
    power = current * np.interp(t, t[measured], voltage[measured])
    used = np.cumsum(power * np.diff(t, prepend=t[0]))
    return np.stack([used, current, voltage])[:, measured]
