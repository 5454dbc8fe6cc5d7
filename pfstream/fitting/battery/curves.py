"""Fit a pack's curves, in two stages.

`best_match` finds the typical pack that is most like the logs, and with it each log's starting SOC.
`fit_curves` is then a Bayesian regression of how the pack's own curves differ from those. Each difference is
a Gaussian process in SOC: it follows the logs where they reach, and elsewhere returns to the typical pack
with growing uncertainty. Each log's own SOC, capacity and resistance are solved for by Gauss-Newton steps.

The prior sds here are assumptions about packs in general. docs/explanation/battery-accuracy.md measures the
result.
"""

import math
from dataclasses import dataclass

import numpy as np

from pfstream.errors import InputError
from pfstream.fitting.battery.nameplate import CHEMISTRIES, SOC, Chemistry, resistance_shapes
from pfstream.fitting.battery.rows import Rows
from pfstream.fitting.outcome import Given
from pfstream.weighted import Array, smooth_root

MATCH_ROWS = 1200  # This bounds the time, since about twenty packs are tried.
# A typical curve's errors last for much of a discharge, so all the rows count as this many independent ones.
MATCH_INDEPENDENT_ROWS = 25
CUT_OFF_SD, START_SOC_SD = 0.4, 0.3  # Weak priors: a usual cut-off, in V a cell, and a start that is full.
ODD_CELLS_COST = 3.0  # In log likelihood: a fractional count of cells must be 20 times likelier to win.


@dataclass(frozen=True)
class Match:
    name: str
    cells: float
    """Not a whole number if the pack is like none of the chemistries."""
    capacity_ah: float
    start_soc: Array
    resistances: Array
    cost: float

    @property
    def chemistry(self) -> Chemistry:
        return CHEMISTRIES[self.name]


def best_match(rows: Rows, threshold: float, known_ah: float | None = None) -> Match:
    stretches = int(rows.stretch.max()) + 1
    highest = float(
        np.quantile(rows.voltage[rows.current >= np.quantile(rows.current, 0.02).clip(max=0)], 0.999)
    )
    few = rows.thinned(max(MATCH_ROWS, 20 * stretches))
    matches = []
    for name, chemistry in CHEMISTRIES.items():
        exact = highest / chemistry.ocv[-1]
        fewest = max(math.ceil(exact / 1.02), 1)
        counts = sorted({round(fewest * more) for more in (1, 1.03, 1.07, 1.12, 1.18)})
        matches += [_match(few, stretches, name, cells, threshold, known_ah) for cells in [*counts, exact]]
    return min(matches, key=lambda match: match.cost)


def _match(
    rows: Rows, stretches: int, name: str, cells: float, threshold: float, known_ah: float | None
) -> Match:
    from scipy.optimize import least_squares

    chemistry, volts, currents = CHEMISTRIES[name], rows.voltage / cells, rows.currents
    deepest = np.full(stretches, 1e-9)
    np.maximum.at(deepest, rows.stretch, rows.used_ah)
    reach = float(np.ptp(rows.used_ah))
    grid = np.linspace(0, 1, 101)
    typical = np.array(chemistry.ohm_ah) / reach
    loaded = np.interp(volts + 0.5 * typical @ currents, chemistry.open_circuit(grid), grid)
    capacity = reach / max(float(np.ptp(np.quantile(loaded, [0.02, 0.98]))), 0.1)
    start_sums = np.bincount(rows.stretch, loaded + rows.used_ah / capacity, stretches)
    start = start_sums / np.maximum(np.bincount(rows.stretch, minlength=stretches), 1)
    weights = np.sqrt(MATCH_INDEPENDENT_ROWS * rows.weight)
    fixed_sd = chemistry.open_circuit_sd(loaded.clip(0.05, 0.95))

    def size_of(guess: Array) -> float:
        """The capacity, over the most charge that the logs draw."""
        return known_ah / reach if known_ah else math.exp(guess[0])

    def misfit(guess: Array) -> Array:
        size, scales, starts = size_of(guess), guess[1:4], guess[4:]
        soc = starts[rows.stretch] - rows.used_ah / (size * reach)
        drop = (typical / size * np.exp(scales)) @ (resistance_shapes(soc) * currents)
        errors = (chemistry.open_circuit(soc) + 20 * np.minimum(soc, 0) - drop - volts) / fixed_sd
        errors /= (1 + (errors / 3) ** 2) ** 0.25
        unfilled = (1 - starts) / (START_SOC_SD * math.sqrt(stretches))
        return np.concatenate([weights * errors, 0.5 * scales, np.diff(scales), unfilled, [guess[0] / 3]])

    lower, upper = [-0.1, -7, -7, -7] + [0.0] * stretches, [6.0, 5, 5, 5] + [1.0] * stretches
    first = np.clip([math.log(capacity / reach), 0, 0, 0, *start], np.add(lower, 1e-3), np.add(upper, -1e-3))
    best = least_squares(misfit, first, bounds=(lower, upper), max_nfev=25, ftol=1e-4)
    cost = best.cost + 0.5 * ((threshold / cells - chemistry.cut_off) / CUT_OFF_SD) ** 2
    odd_cost = ODD_CELLS_COST * (cells != round(cells))
    cost += MATCH_INDEPENDENT_ROWS * float(rows.weight @ np.log(fixed_sd * cells)) + odd_cost
    size = size_of(best.x)
    return Match(name, cells, size * reach, best.x[4:], cells * typical / size * np.exp(best.x[1:4]), cost)


MOST_ROWS, ROUNDS = 12_000, 6  # These bound the time. The problem is nearly linear, so few rounds are needed.
# The model's errors last for many samples, so a discharge counts as this many rows, with this sd in V a cell.
INDEPENDENT_ROWS, ROW_SD = 200, 0.012
# Each Gaussian process has an sd, relative to the typical pack's, and a correlation length in SOC.
CURVE_SD, CURVE_LENGTH, RESISTANCE_SD, RESISTANCE_LENGTH = 4.0, 0.5, 0.5, 0.6
START_SD, CAPACITY_SD, SCALE_SD = 0.02, 0.01, 0.1  # Of a log's own SOC, log capacity and log resistance.
TEMPERATURE_COEFFICIENT, TEMPERATURE_COEFFICIENT_SD = 0.015, 0.005  # Resistance doubles over about 45 °C.
NEARLY_FULL = 0.92  # A log that starts above this SOC is taken to define a full pack.
# Extra knots about the SOC at the cut-off, where the curve bends most and decides the time left.
NEAR_THE_END = np.array([-0.01, 0.0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1])
CURVES = ("ocv", "r0", "r1", "r2")


@dataclass
class Curves:
    soc: Array
    ocv: Array
    resistances: Array
    capacity_ah: float
    temperature_c: float
    temperature_coefficient: float
    start_soc: Array
    """For each stretch."""
    capacities: Array
    scales: Array
    """Each log's capacity and resistance, as logarithms of their ratio to the curves'."""
    ocv_sd: Array

    def soc_at(self, rows: Rows) -> Array:
        used = rows.used_ah / (self.capacity_ah * np.exp(self.capacities[rows.life]))
        return np.asarray(self.start_soc[rows.stretch] - used)

    def warmer(self, rows: Rows) -> Array:
        return np.asarray(rows.temperature.clip(-40, 60) - self.temperature_c)

    def loads(self, rows: Rows) -> Array:
        """What multiplies r0, r1 and r2."""
        factor = np.exp(self.scales[rows.life] - self.temperature_coefficient * self.warmer(rows))
        return np.asarray(factor * rows.currents)

    def resistances_at(self, soc: Array) -> Array:
        return np.array([np.interp(soc, self.soc, curve) for curve in self.resistances])

    def voltage(self, rows: Rows, soc: Array) -> Array:
        drop = (self.resistances_at(soc) * self.loads(rows)).sum(axis=0)
        return np.asarray(np.interp(soc, self.soc, self.ocv) - drop)


def fit_curves(all_rows: Rows, match: Match, given: Given, reaches_the_end: bool) -> Curves:
    from scipy.linalg import block_diag

    rows = all_rows.thinned(MOST_ROWS)
    curves = _typical(rows, match, given, reaches_the_end)
    knots, lives = curves.soc, len(curves.scales)
    end = float(curves.soc_at(rows).min()) if reaches_the_end else 0.0
    warped = knots - 0.25 * np.exp(-np.maximum(knots - end, -0.02) / 0.06) + 0.2 * np.exp((knots - 1) / 0.02)
    typical_sd = match.chemistry.open_circuit_sd(knots)
    resistance_sd = RESISTANCE_SD * (curves.resistances + 0.3 * match.resistances.mean())
    # The highest starting SOC is held fixed, as the reference for the others.
    start_sd = np.full(len(curves.start_soc), START_SD)
    start_sd[curves.start_soc.argmax()] = 0.0
    root = block_diag(
        smooth_root(warped / CURVE_LENGTH, CURVE_SD * match.cells * typical_sd),
        *(smooth_root(warped / RESISTANCE_LENGTH, sd) for sd in resistance_sd),
        np.diag(start_sd),
        # What the logs share belongs in the curves, so their own deviations sum to zero.
        *(sd * (np.eye(lives) - 1 / lives) for sd in (CAPACITY_SD, SCALE_SD)),
        TEMPERATURE_COEFFICIENT_SD,
    )
    # An unknown with no prior spread stays at its first value, which `_typical` took from `given`.
    root[: len(CURVES) * len(knots)] *= np.repeat([name not in given for name in CURVES], len(knots))[:, None]
    root[-1] *= "temperature_coefficient" not in given
    prior = _pack(curves)
    weights = INDEPENDENT_ROWS * lives * rows.weight / (ROW_SD * match.cells) ** 2
    for round_ in range(ROUNDS):
        soc = curves.soc_at(rows)
        errors, slopes = rows.voltage - curves.voltage(rows, soc), _slopes(curves, rows, soc)
        spread = resistance_shapes(soc - end)[2]
        # Once the curves are near, a row that they cannot explain counts for less.
        outlying = (errors / (4 * ROW_SD * match.cells * spread)) ** 2 if round_ > 1 else 0.0
        weighted = slopes.T * (weights / spread / (1 + outlying))
        covariance = root @ np.linalg.solve(np.eye(len(root)) + root.T @ (weighted @ slopes) @ root, root.T)
        unknowns = prior + covariance @ (weighted @ (errors + slopes @ (_pack(curves) - prior)))
        _unpack(curves, unknowns, match, given)
    # Only the shape's uncertainty counts, since the curve's position on the SOC axis is a convention.
    shape = slice(4 * len(knots))
    root, information = root[shape, shape], weighted[shape] @ slopes[:, shape]
    covariance = root @ np.linalg.solve(np.eye(len(root)) + root.T @ information @ root, root.T)
    curves.ocv_sd = np.minimum(np.sqrt(np.diag(covariance)[: len(knots)]), match.cells * typical_sd)
    return curves


def _typical(rows: Rows, match: Match, given: Given, reaches_the_end: bool) -> Curves:
    full = fullest if (fullest := float(match.start_soc.max())) > NEARLY_FULL else 1.0
    start = match.start_soc / full
    least = float((rows.used_ah / np.maximum(start[rows.stretch] - 0.015, 0.05)).max())
    capacity = given.get("capacity_ah", max(match.capacity_ah * full, least))
    knots = np.array(given.get("soc", SOC), float)
    if reaches_the_end and "soc" not in given:
        near = float((start[rows.stretch] - rows.used_ah / capacity).min()) + NEAR_THE_END
        near = near[(near > 0.003) & (near < 0.95)]
        is_apart = np.abs(SOC[:, None] - near).min(axis=1, initial=1) > 0.007
        knots = np.unique(np.concatenate([[0.0], SOC[is_apart], near]))
    lives = int(rows.life.max()) + 1
    ocv = match.cells * match.chemistry.open_circuit(knots)
    table = np.vstack([ocv, match.resistances[:, None] * resistance_shapes(knots)])
    if (np.diff(knots) <= 0).any():
        raise InputError("--set: parameters.soc: it must rise from one point to the next; sort the curves")
    for row, name in enumerate(CURVES):
        if name in given and len(given[name]) != len(knots):
            raise InputError(f"--set: parameters.{name}: give parameters.soc too, of the same length")
        table[row] = given.get(name, table[row])
    return Curves(
        soc=knots,
        ocv=table[0],
        resistances=table[1:],
        capacity_ah=capacity,
        temperature_c=given.get("temperature_c", float(rows.temperature.clip(-40, 60).mean())),
        temperature_coefficient=given.get("temperature_coefficient", TEMPERATURE_COEFFICIENT),
        start_soc=start,
        capacities=np.zeros(lives),
        scales=np.zeros(lives),
        ocv_sd=np.zeros(len(knots)),
    )


def _slopes(curves: Curves, rows: Rows, soc: Array) -> Array:
    """How each row's voltage moves with each unknown, in the order of `_pack`."""
    hats = np.stack([np.interp(soc, curves.soc, one) for one in np.eye(len(curves.soc))], axis=1)
    loads = curves.loads(rows)
    drop = (curves.resistances_at(soc) * loads).sum(axis=0)
    by_soc = (curves.voltage(rows, soc + 0.004) - curves.voltage(rows, soc - 0.004)) / 0.008
    in_stretch, in_life = np.eye(len(curves.start_soc))[rows.stretch], np.eye(len(curves.scales))[rows.life]
    used = curves.start_soc[rows.stretch] - soc
    own = [in_stretch * by_soc[:, None], in_life * (by_soc * used)[:, None], in_life * -drop[:, None]]
    return np.hstack(
        [hats, *(-hats * load[:, None] for load in loads), *own, (drop * curves.warmer(rows))[:, None]]
    )


def _pack(curves: Curves) -> Array:
    own = [curves.start_soc, curves.capacities, curves.scales, [curves.temperature_coefficient]]
    return np.concatenate([curves.ocv, *curves.resistances, *own])


def _unpack(curves: Curves, unknowns: Array, match: Match, given: Given) -> None:
    sizes = [len(curves.soc), curves.resistances.size, len(curves.start_soc), *[len(curves.scales)] * 2]
    curves.ocv, resistances, starts, curves.capacities, curves.scales, rest = np.split(
        unknowns, np.cumsum(sizes)
    )
    curves.resistances = np.maximum(resistances.reshape(3, -1), 0.02 * match.resistances[:, None])
    curves.start_soc = np.minimum(starts, 1.0)
    curves.temperature_coefficient = given.get("temperature_coefficient", min(max(float(rest[0]), 0.0), 0.1))
