"""An equivalent circuit: open-circuit voltage, a series resistance and two RC branches, all curves of SOC.

    voltage = ocv + charged · hysteresis − warmth · (ohmic · r0 · current + k1 · r1 · fast + k2 · r2 · slow) +
    errors

`charged` goes to 1 as the pack charges, and to 0 as it discharges.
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

from pfstream import draws
from pfstream.dynamics.base import Inputs, Load, PartlyLinear, widened
from pfstream.dynamics.battery.circuit import Circuit
from pfstream.dynamics.battery.preprocessor import BatteryPreprocessor
from pfstream.dynamics.battery.table import HIGHEST_SOC, LOWEST_SOC
from pfstream.dynamics.observation import Gap, Preprocessor, Roughness
from pfstream.weighted import Array, clamp, least, mean_and_sd

SOC, CAPACITY, DEPTH, OFFSET, CHARGED, FAST, SLOW, OHMIC, K1, K2, CURVE_ERROR, QUICK_ERROR = range(12)

# How long the model's two errors last: the curves' over this much SOC, and the dynamics' over this time.
# They are judgements, made while looking at the measured discharges of docs/explanation/battery-accuracy.md.
CURVE_ERROR_SOC, QUICK_ERROR_S = 0.15, 20.0
# At LFP's top, which is 15 times steeper than usual, this gives the settling a time constant of ten minutes.
SETTLING_S = 9000.0
# A parked pack loses about this much SOC in a day, to its own electronics and as surface charge.
PARKED_LOSS = 0.01
# We assume that one pack in ten is far from its model: aged, cold, or with an offset in its current sensor.
# Without such particles the filter could never find that pack. The sds are shares of the capacity.
ODD_SHARE, ODD_CAPACITY_SD, ODD_OFFSET_SD = 0.1, 0.15, 0.02
# Enough guesses at the SOC that many fall within a first reading's few percent.
CANDIDATES_PER_PARTICLE = 20
# On a flat curve many SOCs explain a reading. These are the odds that a filter which has lost the readings
# was still about this near to the true SOC.
NEAR_ODDS, NEAR_SOC = 50.0, 0.02
# As a share of the model's capacity. It only keeps a particle's capacity positive.
LEAST_CAPACITY = 0.1
# Hysteresis changes side over about this much SOC. Braking moves less, and so hardly changes it.
HYSTERESIS_SOC = 0.03
# With a smaller chance of use, a gap counts as parking unless the filter then loses the readings. A few stray
# particles would too often win on LFP's plateau by luck.
LEAST_CHANCE = 0.05
# After a gap, a voltage this many sd above a parked pack's means that it was charged. Besides the model's
# own uncertainty, temperature and slow recovery move a resting voltage by about this share.
RECHARGED_SD, RESTING_DRIFT = 3.0, 0.004
# Every chemistry's steep fall to empty is under this SOC.
KNEE_SOC = 0.2
# How far the load of a gap's last minute differs from the gap's mean, as a share of it. It is a judgement.
LATE_LOAD_SD = 0.5


class Battery(Circuit, PartlyLinear):
    kind = "battery"
    states = (
        *("soc", "capacity_ah", "depth", "current_offset", "charged", "fast_current", "slow_current"),
        *("ohmic", "k1", "k2", "curve_error", "quick_error"),
    )
    run_states = ("soc", "charged", "fast_current", "slow_current", "curve_error", "quick_error")
    linear_rows = slice(OHMIC, None)
    nonlinear_noises = 1
    quick_errors = (QUICK_ERROR - OHMIC,)
    noises = 6
    watched = "soc"
    inputs: ClassVar[Mapping[str, float | None]] = {"current": None, "temperature_c": 25.0}
    optional_inputs = ("speed_kmh", "distance_km")
    interchangeable_loads = ("power", "current")
    measurement = "voltage"
    event = "end_of_discharge"
    trips = True
    totals = ("energy_wh", "distance_km")

    def nominal_inputs(self) -> Mapping[str, float | None]:
        return {"current": None, "temperature_c": self.temperature_c}

    def initial(self, count: int, u: Inputs, reading: float, rng: Generator) -> Array:
        x = np.zeros((len(self.states), count))
        # The readings take long to tell the capacity. Until then, the luck of its sample would be the answer.
        even = rng if math.isnan(reading) else draws.Even(int(rng.integers(2**63)), bases=(2, 5))
        odd_capacity, odd_offset = draws.uniform(even, 2, count) < (
            ODD_SHARE if self.odd_share is None else self.odd_share
        )
        spread = np.where(odd_capacity, math.hypot(self.capacity_sd, ODD_CAPACITY_SD), self.capacity_sd)
        x[SOC], x[CAPACITY] = self.start_soc, self.capacity_ah * np.exp(spread * draws.normal(even, count))
        x[DEPTH] = np.exp(self.unsure_sd * draws.normal(even, count))
        x[OFFSET] = self.capacity_ah * np.where(odd_offset, ODD_OFFSET_SD, 1e-4) * draws.normal(even, count)
        x[OHMIC:CURVE_ERROR] = np.exp(
            math.sqrt(math.log1p(self.resistance_sd**2)) * draws.normal(even, 3, count)
        )
        return self._with_new_errors(x, rng) if math.isnan(reading) else self._locate(x, u, reading, rng)

    def relocate(self, x: Array, u: Inputs, reading: float, rng: Generator) -> Array:
        return self._locate(x, u, reading, rng, float(np.median(x[SOC])))

    def inherit(self, x: Array, u: Inputs, rng: Generator) -> Array:
        """The charge and the recent load are kept. The capacity and the resistances are this model's."""
        new, kept = self.initial(x.shape[1], u, math.nan, rng), [CHARGED, FAST, SLOW]
        new[SOC], new[kept] = np.minimum(rng.normal(x[SOC], NEAR_SOC), HIGHEST_SOC), x[kept]
        return self._with_new_errors(new, rng)

    def _locate(self, x: Array, u: Inputs, reading: float, rng: Generator, last: float = math.nan) -> Array:
        """Weigh many guesses at the SOC, and at the recent load, which still affects the RC branches."""
        count, current = x.shape[1], float(u["current"])
        guesses = np.tile(x, CANDIDATES_PER_PARTICLE)
        size = guesses.shape[1]
        guesses[SOC] = np.where(rng.random(size) < 0.2, rng.uniform(0.95, 1.01, size), rng.random(size))
        is_near = (np.arange(size) % 2 == 0) & (not math.isnan(last))
        guesses[SOC, is_near] = np.minimum(rng.normal(last, NEAR_SOC, is_near.sum()), 1.01)
        is_rested = rng.random(size) < (0.8 if abs(current) < 0.05 * self.capacity_ah else 0.3)
        lately = np.abs(rng.normal(0.5 * current, 0.5 * self.capacity_ah, size))
        guesses[SLOW] = np.where(is_rested, 0.0, lately)
        guesses[FAST] = guesses[SLOW] + ~is_rested * rng.random(size) * (current - guesses[SLOW])
        guesses[CHARGED] = (rng.random(size) < 0.5) * is_rested if current >= 0 else 1.0
        guesses[CURVE_ERROR:] = 0.0
        sd = np.hypot(
            np.minimum(2 * self._ocv_sd_at(guesses[SOC]), 0.025 * self.ocv[-1]),
            widened(self.reading_sd(guesses, u), u),
        )
        log_weights = -0.5 * ((reading - self.observe(guesses, u)) / sd) ** 2 - np.log(sd)
        log_weights += math.log(NEAR_ODDS) * is_near
        weights = np.exp(log_weights - log_weights.max())
        found, rows = x.copy(), [SOC, CHARGED, FAST, SLOW]
        even = draws.Even(int(rng.integers(2**63)), bases=(3,))
        found[rows] = guesses[rows][:, draws.spread(even, weights, guesses[SOC], count)]
        return self._with_new_errors(found, even)

    def weigh_gap(self, gap: Gap, x: Array, weights: Array, u: Inputs, reading: float, dt: float) -> Gap:
        chance = gap.chance
        if 0 < chance < 1 and gap.current > 0 and dt > self.slow_s and not math.isnan(reading):
            used = x.copy()
            used[SOC] = np.maximum(x[SOC] - gap.current * dt / 3600 / self._capacity(x), 0.0)
            used[FAST], used[SLOW] = u["current"], gap.current
            parked, parked_sd = self._after_parking(x, weights, u)
            expected, sd = mean_and_sd(self.observe(used, u), weights)
            # The load in the gap is a guess, and the first load after parking may have begun a while ago.
            sd = math.hypot(
                sd, parked_sd, 0.3 * (parked - expected), float(weights.dot(self._ocv_sd_at(used[SOC])))
            )
            parked_sd = math.hypot(
                parked_sd, 0.5 * float(weights.dot(x[K1] * self.curves(x[SOC])[2]) * u["current"])
            )
            evidence = 0.5 * (((reading - parked) / parked_sd) ** 2 - ((reading - expected) / sd) ** 2)
            odds = chance / (1 - chance) * parked_sd / sd * math.exp(min(max(evidence, -30.0), 30.0))
            # The filter weighs by this reading too, so it only ever speaks for parking here.
            chance = min(odds / (1 + odds), chance) if odds < 1 else chance
        return gap._replace(chance=chance if chance > LEAST_CHANCE else 0.0)

    def has_jumped(self, x: Array, weights: Array, u: Inputs, reading: float, dt: float) -> bool:
        """Whether the pack was charged in a gap. The filter's own guesses only allow for use going on."""
        if not u.gap or u.gap.current < 0 or dt < self.slow_s:
            return False
        # In the knee the curve is so unsure that any voltage would pass, but a fuller pack's is a bound too.
        fuller = x.copy()
        fuller[SOC] = np.maximum(x[SOC], KNEE_SOC)
        fuller[CURVE_ERROR] *= self._ocv_sd_at(fuller[SOC]) / self._ocv_sd_at(x[SOC])
        expected = (self._after_parking(each, weights, u) for each in (x, fuller))
        return any(reading - mean > RECHARGED_SD * sd for mean, sd in expected)

    def _after_parking(self, x: Array, weights: Array, u: Inputs) -> tuple[float, float]:
        """The mean and sd of the voltage, if the pack has rested since `x`."""
        parked = x.copy()
        parked[[FAST, SLOW, QUICK_ERROR]] = 0.0
        mean, sd = mean_and_sd(self.observe(parked, u), weights)
        noise = self.voltage_noise(float(weights.dot(x[SOC])), u, float(weights.dot(x[OHMIC])))
        return mean, math.hypot(sd, noise, RESTING_DRIFT * mean)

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
        decay, variance = self._linear_step(abs(soc - before), dt, steepness, sd_before, sd)
        after[CURVE_ERROR:] *= decay[-2:, None]
        return after, decay, variance

    def observe(self, x: Array, u: Inputs) -> Array:
        ocv, r0, r1, r2, _, hysteresis = self._all_curves(x[SOC])
        drop = x[OHMIC] * r0 * u["current"] + x[K1] * r1 * x[FAST] + x[K2] * r2 * x[SLOW]
        drop -= self._quick_error(u) * (r0 + r1 + r2) * x[QUICK_ERROR]
        return np.asarray(ocv + x[CHARGED] * hysteresis - self.warmth(u) * drop + x[CURVE_ERROR])

    def linearise(self, x: Array, weights: Array, u: Inputs) -> tuple[Array, Array, float]:
        curves, mean = self._all_curves(x[SOC]), x[CHARGED:CURVE_ERROR].dot(weights)
        _, r0, r1, r2, _, hysteresis = curves.dot(weights).tolist()
        charged, fast, slow, ohmic, k1, k2 = mean.tolist()
        warmth, current = self.warmth(u), float(u["current"])
        drop, quick = -warmth, warmth * self._quick_error(u) * (r0 + r1 + r2)
        by_curve = np.array([1.0, drop * ohmic * current, drop * k1 * fast, drop * k2 * slow, 0.0, charged])
        by_load = drop * k1 * r1, drop * k2 * r2, drop * r0 * current, drop * r1 * fast, drop * r2 * slow
        by_state = np.array([hysteresis, *by_load, 1.0, quick])
        expected = by_curve.dot(curves) + by_state.dot(x[CHARGED:]) - by_state[:6].dot(mean)
        sd = math.hypot(self.measurement_sd, warmth * self._swing_error(u) * r0 * max(ohmic, 0.5))
        return expected, by_state[3:], sd

    def voltage_noise(self, soc: float, u: Inputs, ohmic: float) -> float:
        """The sd of one reading about the circuit's voltage, from the sensor and a rough load."""
        _, r0, r1, r2, _ = self.curves_at(soc)
        by_load = math.hypot(self._swing_error(u) * r0 * ohmic, self._quick_error(u) * (r0 + r1 + r2))
        return math.hypot(self.measurement_sd, self.warmth(u) * by_load, math.sqrt(u.added_variance))

    def reading_sd(self, x: Array, u: Inputs) -> Array:
        swing = self.warmth(u) * self._swing_error(u)
        return np.asarray(np.hypot(self.measurement_sd, swing * self._r0_at(x[SOC])))

    def leap(
        self, x: Array, u: Inputs, loads: Mapping[str, Load], dt: float, noise: Array
    ) -> tuple[Array, Mapping[str, float | Array]]:
        ocv, r0, r1, r2, ocv_sd = self.curves(x[SOC])
        warmth = self.warmth(u)
        ohmic, k1, k2 = warmth * resistance_factors(x)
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
        after[FAST], after[CHARGED] = peak, 0.0
        return self._wander(x[SOC], ocv_sd, after, dt, noise[1:]), {"current": peak}

    def gains(self, x: Array, u: Inputs, loads: Mapping[str, Load], dt: float) -> Mapping[str, Array]:
        rates = {
            "energy_wh": loads["power"].mean if "power" in loads else self._power(x, u, loads["current"])
        }
        if "speed_kmh" in loads:
            rates["distance_km"] = loads["speed_kmh"].mean
        return {name: rate * (dt / 3600) for name, rate in rates.items()}

    def estimates(self, x: Array, u: Inputs) -> dict[str, Array]:
        capacity = self.charge_at(1.0, x)
        soc = clamp(self.charge_at(x[SOC], x) / capacity, 0.0, 1.0)
        return {"soc": soc, "capacity_ah": capacity, "resistance": self.series_resistance(x, u)}

    def series_resistance(self, x: Array, u: Inputs) -> Array:
        return np.asarray(np.maximum(x[OHMIC], 0.0) * (self.warmth(u) * self._r0_at(x[SOC])))

    def slow_parameters(self, x: Array, u: Inputs) -> dict[str, Array]:
        return {"capacity_ah": x[CAPACITY], "resistance": x[OHMIC] * self.warmth(u)}

    def charge_at(self, soc: float | Array, x: Array) -> Array:
        """The Ah that each particle's pack holds at a point of the curves, or at each row of points."""
        stretch = (np.maximum(x[DEPTH], LEAST_CAPACITY) - 1.0) * np.minimum(soc, self.unsure_below_soc)
        return np.asarray(x[CAPACITY] * (soc + stretch))

    def preprocessor(self) -> Preprocessor:
        return BatteryPreprocessor(self.pack(), self.nominal_inputs(), resistance_factors)

    def _power(self, x: Array, u: Inputs, current: Load) -> Array:
        ocv, *resistances, _ = self.curves(x[SOC])
        series, fast, slow = self.warmth(u) * resistance_factors(x) * resistances
        voltage = ocv - (series + fast) * current.mean - slow * x[SLOW]
        return np.asarray(voltage * current.mean - (series + 0.5 * fast) * current.sd**2)

    def _with_new_errors(self, x: Array, rng: Generator) -> Array:
        x[CURVE_ERROR:] = draws.normal(rng, 2, x.shape[1])
        x[CURVE_ERROR] *= self._ocv_sd_at(x[SOC])
        return x

    def _count_charge(self, x: Array, u: Inputs, dt: float, noise: Array) -> Array:
        after = x.copy()
        # Kernel smoothing after a resampling can push a capacity to zero or below.
        np.maximum(x[CAPACITY], LEAST_CAPACITY * self.capacity_ah, out=after[CAPACITY])
        hours = dt / 3600
        # How far towards its other side each ampere takes the hysteresis.
        turn = hours / (self.capacity_ah * HYSTERESIS_SOC)
        if u.gap:
            currents = _current_in_gap(x, u.gap, dt, noise)
            lost = PARKED_LOSS * math.sqrt(min(dt / 86400, 10.0)) * np.abs(noise[::-1])
            ah = currents * hours + lost * self.capacity_ah
            after[CHARGED] += np.expm1(-turn * np.abs(currents)) * (x[CHARGED] - (currents < 0))
            # The branches remember only the gap's last moments, whose load says little about its mean.
            spread = LATE_LOAD_SD * (u.gap.current > 0)
            current: float | Array = currents * np.maximum(1 + spread * np.roll(noise, len(noise) // 3), 0.0)
        else:
            current = float(u["current"])
            ah = self._counted_ah(x, current, u.roughness, dt, noise)
            _relax(after[CHARGED], float(current < 0), turn * abs(current))
        soc = after[SOC]
        soc -= ah / self._capacity(x)
        clamp(soc, LOWEST_SOC, HIGHEST_SOC)
        _relax(after[FAST], current, dt / self.fast_s)
        _relax(after[SLOW], current, dt / self.slow_s)
        return after

    def _counted_ah(self, x: Array, current: float, roughness: Roughness, dt: float, noise: Array) -> Array:
        # Counting errs by a third of a percent of the capacity in a whole discharge.
        counting = 1e-5 * 3600 * self.capacity_ah * abs(current) * dt
        offset = x[OFFSET]
        if least(x[CHARGED]) > 0.5:
            # The voltage settles after a charge, which an offset would explain as a drain. But a resting
            # pack reads its sensor's offset, so that is no larger than the recent readings.
            most = max(abs(current), roughness.rms_current)
            offset = clamp(offset.copy(), -most, most)
        sd = math.sqrt(counting + roughness.charge_sd * roughness.charge_sd)
        return np.asarray((current - offset) * (dt / 3600) + (sd / 3600) * noise)

    def _capacity(self, x: Array) -> Array:
        if least(x[SOC]) >= self.unsure_below_soc:
            return np.asarray(x[CAPACITY])
        return np.asarray(
            x[CAPACITY] * np.where(x[SOC] < self.unsure_below_soc, np.maximum(x[DEPTH], LEAST_CAPACITY), 1.0)
        )

    def _linear_step(
        self, soc_moved: float, dt: float, steepness: float = 1.0, sd_before: float = 1.0, sd: float = 1.0
    ) -> tuple[Array, Array]:
        """Each linear state's decay and added variance, while the curve's sd goes from one to the other."""
        # Where the curve is steep its error changes sooner, or the filter would blame the capacity for it.
        # There the voltage also goes on settling at rest, as LFP's does for an hour after a charge.
        changed = soc_moved * steepness / CURVE_ERROR_SOC + (steepness - 1) * dt / SETTLING_S
        curve, quick = math.exp(-changed), math.exp(-dt / QUICK_ERROR_S)
        # Resistances drift with SOC where the curves are off, and with time as the pack warms.
        drift = 0.25 * self.resistance_sd**2 * min(soc_moved, 1.0) + 0.003 * min(dt / 3600, 4.0)
        variance = np.array([drift, drift, drift, (1 - curve**2) * sd * sd, 1 - quick**2])
        return np.array([1.0, 1.0, 1.0, curve * sd / sd_before, quick]), variance

    def _wander(self, soc_before: Array, ocv_sd_before: Array, x: Array, dt: float, noise: Array) -> Array:
        decay, variance = self._linear_step(abs(float((x[SOC] - soc_before).sum())) / x.shape[1], dt)
        x[CURVE_ERROR] /= ocv_sd_before
        x[CURVE_ERROR:] *= decay[-2:, None]
        x[OHMIC:] += np.sqrt(variance)[:, None] * noise
        x[CURVE_ERROR] *= self._ocv_sd_at(x[SOC])
        return x


def resistance_factors(x: Array) -> Array:
    """`ohmic`, `k1` and `k2` of particles or of their mean. A Kalman step may have taken one below zero."""
    return np.maximum(x[OHMIC:CURVE_ERROR], 0.05)


def _relax(state: Array, level: float | Array, time_constants: float) -> None:
    """Move a state towards a level, in place, as a branch's current moves towards the pack's."""
    state *= math.exp(-time_constants)
    state += -math.expm1(-time_constants) * level


def _terminal_voltage(source: Array, resistance: Array, power: Array) -> Array:
    return np.asarray(0.5 * (source + np.sqrt(np.maximum(source * source - 4 * resistance * power, 0.0))))


def _current_in_gap(x: Array, gap: Gap, dt: float, noise: Array) -> Array:
    """The mean current in a gap: use went on as before, or stopped, or went on for a part of it."""
    if not gap.chance:
        return np.zeros(x.shape[1])
    going_on, draw = gap.chance, np.array([*map(NormalDist().cdf, noise.tolist())])
    rank = np.clip(draw / going_on, 1e-6, 1 - 1e-6)
    as_before = (rank / (1 - rank)) ** 0.08
    # The less likely that use went on, the less likely too that there was any.
    partial = min(going_on, 0.25) * (1 - going_on)
    in_part = np.maximum(1 - (1 - draw) / partial, 0.0) * 1.5
    room = (x[SOC] if gap.current > 0 else 1.0 - x[SOC]) * x[CAPACITY] * 3600 / dt
    most = np.minimum(abs(gap.current), np.maximum(room, 0.0))
    return np.asarray(np.sign(gap.current) * most * np.where(draw < going_on, as_before, in_part))
