"""An equivalent circuit: open-circuit voltage, a series resistance and two RC branches, all curves of SOC.

    voltage = ocv − warmth · (ohmic · r0 · current + k1 · r1 · fast + k2 · r2 · slow) + errors

`fast` and `slow` are the current through the branches' resistors. `ohmic`, `k1` and `k2` are this
pack's resistances over the model's. Two more states are the model's own errors:
one of the curves, which changes as charge moves, and one of the dynamics, which changes within seconds.
`depth` stretches the capacity in the lowest part of the SOC range, which the model may never have seen.
"""

import math
from collections.abc import Mapping
from statistics import NormalDist
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from pfstream.dynamics.base import Inputs, Load, PartlyLinear
from pfstream.dynamics.battery.circuit import HIGHEST_SOC, LOWEST_SOC, Circuit
from pfstream.dynamics.battery.preprocessor import BatteryPreprocessor
from pfstream.dynamics.observation import Gap, Preprocessor
from pfstream.weighted import Array, clamp, least

SOC, CAPACITY, DEPTH, OFFSET, FAST, SLOW, OHMIC, K1, K2, CURVE_ERROR, QUICK_ERROR = range(11)

# How long the model's two errors last: the curves' over this much SOC, and the dynamics' over this time.
# They are judgements, made while looking at the measured discharges of docs/battery-accuracy.md.
CURVE_ERROR_SOC, QUICK_ERROR_S = 0.15, 20.0
# We assume that one pack in ten is far from its model: aged, cold, or with an offset in its current sensor.
# Without such particles the filter could never find that pack. The sds are shares of the capacity.
ODD_SHARE, ODD_CAPACITY_SD, ODD_OFFSET_SD = 0.1, 0.15, 0.02
# Enough guesses at the SOC that many fall within a first reading's few percent.
CANDIDATES_PER_PARTICLE = 20
# As a share of the model's capacity. It only keeps a particle's capacity positive.
LEAST_CAPACITY = 0.1


class Battery(Circuit, PartlyLinear):
    kind = "battery"
    states = (
        *("soc", "capacity_ah", "depth", "current_offset", "fast_current", "slow_current"),
        *("ohmic", "k1", "k2", "curve_error", "quick_error"),
    )
    run_states = ("soc", "fast_current", "slow_current", "curve_error", "quick_error")
    linear_rows = slice(OHMIC, None)
    nonlinear_noises = 1
    quick_errors = (QUICK_ERROR - OHMIC,)
    noises = 6
    watched = "soc"
    inputs: ClassVar[Mapping[str, float | None]] = {"current": None, "temperature_c": 25.0}
    interchangeable_loads = ("power", "current")
    measurement = "voltage"
    event = "end_of_discharge"
    trips = True

    def nominal_inputs(self) -> Mapping[str, float | None]:
        return {"current": None, "temperature_c": self.temperature_c}

    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        x = np.zeros((len(self.states), count))
        odd_capacity, odd_offset = rng.random((2, count)) < ODD_SHARE
        spread = np.where(odd_capacity, math.hypot(self.capacity_sd, ODD_CAPACITY_SD), self.capacity_sd)
        x[SOC], x[CAPACITY] = self.start_soc, self.capacity_ah * rng.lognormal(0.0, spread)
        x[DEPTH] = rng.lognormal(0.0, self.unsure_sd, count)
        x[OFFSET] = self.capacity_ah * rng.normal(0.0, np.where(odd_offset, ODD_OFFSET_SD, 1e-4))
        x[OHMIC:CURVE_ERROR] = rng.lognormal(0.0, math.sqrt(math.log1p(self.resistance_sd**2)), (3, count))
        return self._with_new_errors(x, rng) if math.isnan(reading) else self.relocate(x, u, reading, rng)

    def relocate(self, x: Array, u: Inputs, reading: float, rng: Generator) -> Array:
        """Weigh many guesses at the SOC, and at the recent load, which still affects the RC branches."""
        count, current = x.shape[1], float(u["current"])
        guesses = np.tile(x, CANDIDATES_PER_PARTICLE)
        size = guesses.shape[1]
        guesses[SOC] = np.where(rng.random(size) < 0.2, rng.uniform(0.95, 1.01, size), rng.random(size))
        is_rested = rng.random(size) < (0.8 if abs(current) < 0.05 * self.capacity_ah else 0.3)
        lately = np.abs(rng.normal(0.5 * current, 0.5 * self.capacity_ah, size))
        guesses[SLOW] = np.where(is_rested, 0.0, lately)
        guesses[FAST] = guesses[SLOW] + ~is_rested * rng.random(size) * (current - guesses[SLOW])
        guesses[CURVE_ERROR:] = 0.0
        sd = np.hypot(
            np.minimum(2 * self._ocv_sd_at(guesses[SOC]), 0.025 * self.ocv[-1]), self.reading_sd(guesses, u)
        )
        log_weights = -0.5 * ((reading - self.observe(guesses, u)) / sd) ** 2 - np.log(sd)
        weights = np.exp(log_weights - log_weights.max())
        found = x.copy()
        found[[SOC, FAST, SLOW]] = guesses[[SOC, FAST, SLOW]][
            :, rng.choice(size, count, p=weights / weights.sum())
        ]
        return self._with_new_errors(found, rng)

    def advance(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        after = self._count_charge(x, u, dt, noise[0])
        return self._wander(x[SOC], self._ocv_sd_at(x[SOC]), after, dt, noise[1:])

    def advance_centres(
        self, x: Array, weights: Array, u: Inputs, dt: float, noise: Array
    ) -> tuple[Array, Array, Array]:
        after = self._count_charge(x, u, dt, noise[0])
        before, soc = float(weights.dot(x[SOC])), float(weights.dot(after[SOC]))
        (sd_before, _), (sd, steepness) = self._curve_uncertainty(before), self._curve_uncertainty(soc)
        if u.gap:
            # The mean SOC after a gap may lie in the knee, where the curve is too uncertain to help.
            sd = sd_before
        decay, variance = self._linear_step(abs(soc - before), dt, steepness)
        decay[-2] *= sd / sd_before
        variance[-2] *= sd * sd
        after[CURVE_ERROR] *= decay[-2]
        after[QUICK_ERROR] *= decay[-1]
        return after, decay, variance

    def observe(self, x: Array, u: Inputs) -> Array:
        ocv, r0, r1, r2, _ = self.curves(x[SOC])
        drop = x[OHMIC] * r0 * u["current"] + x[K1] * r1 * x[FAST] + x[K2] * r2 * x[SLOW]
        errors = x[CURVE_ERROR] + self._quick_error(u) * (r0 + r1 + r2) * x[QUICK_ERROR]
        return np.asarray(ocv - self._warmth(u) * drop + errors)

    def linearise(self, x: Array, weights: Array, u: Inputs) -> tuple[Array, Array, float]:
        curves, mean = self.curves(x[SOC])[:4], x[FAST:CURVE_ERROR].dot(weights)
        _, r0, r1, r2 = curves.dot(weights).tolist()
        fast, slow, ohmic, k1, k2 = mean.tolist()
        drop, current = -self._warmth(u), float(u["current"])
        by_curve = np.array([1.0, drop * ohmic * current, drop * k1 * fast, drop * k2 * slow])
        by_load = (drop * each for each in (k1 * r1, k2 * r2, r0 * current, r1 * fast, r2 * slow))
        by_state = np.array([*by_load, 1.0, self._quick_error(u) * (r0 + r1 + r2)])
        expected = by_curve.dot(curves) + by_state.dot(x[FAST:]) - by_state[:5].dot(mean)
        sd = math.hypot(self.measurement_sd, self._swing_error(u) * r0 * max(ohmic, 0.5))
        return expected, by_state[2:], sd

    def reading_sd(self, x: Array, u: Inputs) -> Array:
        return np.asarray(np.hypot(self.measurement_sd, self._swing_error(u) * self._r0_at(x[SOC])))

    def leap(
        self, x: Array, u: Inputs, loads: Mapping[str, Load], dt: float, noise: Array
    ) -> tuple[Array, Mapping[str, float | Array]]:
        ocv, r0, r1, r2, ocv_sd = self.curves(x[SOC])
        warmth = self._warmth(u)
        ohmic, k1, k2 = warmth * np.maximum(x[OHMIC:CURVE_ERROR], 0.05)
        series, branch = ohmic * r0, k1 * r1
        resistance = series + branch
        if "power" in loads:
            # Paths that have ended are still stepped, so keep their voltage away from zero.
            power, source = loads["power"], np.maximum(ocv - k2 * r2 * x[SLOW], 0.3 * self.ocv[0])
            voltage = _terminal_voltage(source, resistance, power.mean)
            # A load that swings wastes more as heat, less so in a branch that smooths it.
            heat = (series + 0.5 * branch) * np.square(power.sd / voltage)
            current = (power.mean + heat) / voltage
            peak = power.peak / _terminal_voltage(source, resistance, power.peak)
        else:
            current, _, peak = loads["current"]
        after = x.copy()
        moved = (current - x[OFFSET]) * (dt / 3600) / self._capacity(x)
        after[SOC] = np.minimum(x[SOC] - moved, HIGHEST_SOC)
        _relax(after[SLOW], current, dt / self.slow_s)
        # A forecast's peak already blends the current with the fast branch's (see LoadMeter).
        after[FAST] = peak
        return self._wander(x[SOC], ocv_sd, after, dt, noise[1:]), {"current": peak}

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        resistance = np.maximum(x[OHMIC], 0.0) * (self._warmth(u) * self._r0_at(x[SOC]))
        soc = clamp(x[SOC].copy(), 0.0, 1.0)
        return {"soc": soc, "capacity_ah": x[CAPACITY], "resistance": resistance}

    def preprocessor(self) -> Preprocessor:
        return BatteryPreprocessor(self._pack(), self.nominal_inputs())

    def _with_new_errors(self, x: Array, rng: Generator) -> Array:
        x[CURVE_ERROR:] = rng.standard_normal((2, x.shape[1]))
        x[CURVE_ERROR] *= self._ocv_sd_at(x[SOC])
        return x

    def _count_charge(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        current, after = u["current"], x.copy()
        # Kernel smoothing after a resampling can push a capacity to zero or below.
        np.maximum(x[CAPACITY], LEAST_CAPACITY * self.capacity_ah, out=after[CAPACITY])
        if u.gap:
            current = _current_in_gap(x, u.gap, dt, noise)
            charge = current * dt
        else:
            unseen_sd = u.roughness.charge_sd
            # Counting errs by a third of a percent of the capacity in a whole discharge.
            counting = 1e-5 * 3600 * self.capacity_ah * abs(float(current)) * dt
            charge = (current - x[OFFSET]) * dt + math.sqrt(counting + unseen_sd * unseen_sd) * noise
        after[SOC] -= charge / (3600 * self._capacity(x))
        clamp(after[SOC], LOWEST_SOC, HIGHEST_SOC)
        _relax(after[FAST], current, dt / self.fast_s)
        _relax(after[SLOW], current, dt / self.slow_s)
        return after

    def _capacity(self, x: Array) -> Array:
        if least(x[SOC]) >= self.unsure_below_soc:
            return np.asarray(x[CAPACITY])
        return np.asarray(
            x[CAPACITY] * np.where(x[SOC] < self.unsure_below_soc, np.maximum(x[DEPTH], 0.1), 1.0)
        )

    def _linear_step(self, soc_moved: float, dt: float, steepness: float = 1.0) -> tuple[Array, Array]:
        # Where the curve is steep its error changes sooner, or the filter would blame the capacity for it.
        curve, quick = math.exp(-soc_moved * steepness / CURVE_ERROR_SOC), math.exp(-dt / QUICK_ERROR_S)
        # Resistances drift with SOC where the curves are off, and with time as the pack warms.
        drift = 0.25 * self.resistance_sd**2 * min(soc_moved, 1.0) + 0.003 * min(dt / 3600, 4.0)
        variance = np.array([drift, drift, drift, 1 - curve**2, 1 - quick**2])
        return np.array([1.0, 1.0, 1.0, curve, quick]), variance

    def _wander(self, soc_before: Array, ocv_sd_before: Array, x: Array, dt: float, noise: Array) -> Array:
        decay, variance = self._linear_step(abs(float((x[SOC] - soc_before).sum())) / x.shape[1], dt)
        x[CURVE_ERROR] /= ocv_sd_before
        x[CURVE_ERROR:] *= decay[-2:, None]
        x[OHMIC:] += np.sqrt(variance)[:, None] * noise
        x[CURVE_ERROR] *= self._ocv_sd_at(x[SOC])
        return x


def _relax(branch: Array, current: float | Array, time_constants: float) -> None:
    """Move a branch's current towards the pack's, in place."""
    branch *= math.exp(-time_constants)
    branch += -math.expm1(-time_constants) * current


def _terminal_voltage(source: Array, resistance: Array, power: Array) -> Array:
    return np.asarray(0.5 * (source + np.sqrt(np.maximum(source * source - 4 * resistance * power, 0.0))))


def _current_in_gap(x: Array, gap: Gap, dt: float, noise: Array) -> Array:
    """The mean current in a gap: use went on as before, or stopped, or went on for a part of it."""
    going_on, draw = gap.chance, np.array([*map(NormalDist().cdf, noise.tolist())])
    rank = np.clip(draw / going_on, 1e-6, 1 - 1e-6)
    as_before = (rank / (1 - rank)) ** 0.08
    in_part = np.maximum((draw - going_on) / (1 - going_on) * 4 - 3, 0.0) * 1.5
    room = (x[SOC] if gap.current > 0 else 1.0 - x[SOC]) * x[CAPACITY] * 3600 / dt
    most = np.minimum(abs(gap.current), np.maximum(room, 0.0))
    return np.asarray(np.sign(gap.current) * most * np.where(draw < going_on, as_before, in_part))
