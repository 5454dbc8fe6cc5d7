"""The pack's own curves: a Bayesian regression of how they differ from the typical pack's.

Each curve's difference is a smooth random function of SOC, so it follows the logs where they reach and
fades to the typical pack, with growing doubt, where they do not. Each log also has its own starting SOC,
capacity and resistance; those make the problem slightly nonlinear, and Gauss-Newton steps solve it.
"""

import math
from dataclasses import dataclass

import numpy as np

from pfstream.fitting.battery_match import Match
from pfstream.fitting.battery_rows import Rows
from pfstream.fitting.chemistry import SOC, resistance_shapes
from pfstream.weighted import Array

MOST_ROWS, ROUNDS = 12_000, 6
# The model's errors last for many samples, so the rows of a whole discharge are worth only this many.
INDEPENDENT_ROWS, ROW_SD = 200, 0.012
CURVE_SD, CURVE_LENGTH = 4.0, 0.5
RESISTANCE_SD, RESISTANCE_LENGTH = 0.5, 0.6
START_SD, CAPACITY_SD, SCALE_SD = 0.02, 0.01, 0.1
TEMPERATURE_COEFFICIENT, TEMPERATURE_COEFFICIENT_SD = 0.015, 0.005
NEARLY_FULL = 0.92
NEAR_THE_END = np.array([-0.01, 0.0, 0.01, 0.02, 0.035, 0.05, 0.075, 0.1])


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


def fit_curves(all_rows: Rows, match: Match, reaches_the_end: bool) -> Curves:
    from scipy.linalg import block_diag

    rows = all_rows.thinned(MOST_ROWS)
    curves = _typical(rows, match, reaches_the_end)
    knots, lives = curves.soc, len(curves.scales)
    end = float(curves.soc_at(rows).min()) if reaches_the_end else 0.0
    warped = knots - 0.25 * np.exp(-np.maximum(knots - end, -0.02) / 0.06) + 0.2 * np.exp((knots - 1) / 0.02)
    resistance_sd = RESISTANCE_SD * (curves.resistances + 0.3 * match.resistances.mean())
    # The fullest start is the mark that the others are measured from.
    start_sd = np.full(len(curves.start_soc), START_SD)
    start_sd[curves.start_soc.argmax()] = 0.0
    root = block_diag(
        _smooth_root(warped / CURVE_LENGTH, CURVE_SD * match.cells * match.chemistry.doubt(knots)),
        *(_smooth_root(warped / RESISTANCE_LENGTH, sd) for sd in resistance_sd),
        np.diag(start_sd),
        # What the logs share belongs in the curves, so their own parts sum to nothing.
        *(sd * (np.eye(lives) - 1 / lives) for sd in (CAPACITY_SD, SCALE_SD)),
        TEMPERATURE_COEFFICIENT_SD,
    )
    prior = _pack(curves)
    worth = INDEPENDENT_ROWS * lives * rows.weight / (ROW_SD * match.cells) ** 2
    for round_ in range(ROUNDS):
        soc = curves.soc_at(rows)
        errors, slopes = rows.voltage - curves.voltage(rows, soc), _slopes(curves, rows, soc)
        spread = resistance_shapes(soc - end)[2]
        # Once the curves are near, a row that they cannot explain counts for less.
        outlying = (errors / (4 * ROW_SD * match.cells * spread)) ** 2 if round_ > 1 else 0.0
        weighted = slopes.T * (worth / spread / (1 + outlying))
        covariance = root @ np.linalg.solve(np.eye(len(root)) + root.T @ (weighted @ slopes) @ root, root.T)
        _unpack(curves, prior + covariance @ (weighted @ (errors + slopes @ (_pack(curves) - prior))), match)
    # Only the doubt about the curve's shape: its place along the SOC axis is a convention.
    shape = slice(4 * len(knots))
    root, information = root[shape, shape], weighted[shape] @ slopes[:, shape]
    covariance = root @ np.linalg.solve(np.eye(len(root)) + root.T @ information @ root, root.T)
    curves.ocv_sd = np.minimum(
        np.sqrt(np.diag(covariance)[: len(knots)]), match.cells * match.chemistry.doubt(knots)
    )
    return curves


def _typical(rows: Rows, match: Match, reaches_the_end: bool) -> Curves:
    # A log that starts about full defines what full is.
    full = fullest if (fullest := float(match.start_soc.max())) > NEARLY_FULL else 1.0
    start = match.start_soc / full
    capacity = max(
        match.capacity_ah * full, float((rows.used_ah / np.maximum(start[rows.stretch] - 0.015, 0.05)).max())
    )
    knots = SOC
    if reaches_the_end:
        near = float((start[rows.stretch] - rows.used_ah / capacity).min()) + NEAR_THE_END
        near = near[(near > 0.003) & (near < 0.95)]
        is_apart = np.abs(SOC[:, None] - near).min(axis=1, initial=1) > 0.007
        knots = np.unique(np.concatenate([[0.0], SOC[is_apart], near]))
    lives = int(rows.life.max()) + 1
    return Curves(
        soc=knots,
        ocv=match.cells * match.chemistry.open_circuit(knots),
        resistances=match.resistances[:, None] * resistance_shapes(knots),
        capacity_ah=capacity,
        temperature_c=float(rows.temperature.clip(-40, 60).mean()),
        temperature_coefficient=TEMPERATURE_COEFFICIENT,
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


def _unpack(curves: Curves, unknowns: Array, match: Match) -> None:
    sizes = [len(curves.soc), curves.resistances.size, len(curves.start_soc), *[len(curves.scales)] * 2]
    curves.ocv, resistances, starts, curves.capacities, curves.scales, rest = np.split(
        unknowns, np.cumsum(sizes)
    )
    curves.resistances = np.maximum(resistances.reshape(3, -1), 0.02 * match.resistances[:, None])
    curves.start_soc = np.minimum(starts, 1.0)
    curves.temperature_coefficient = min(max(float(rest[0]), 0.0), 0.1)


def _smooth_root(places: Array, sd: Array) -> Array:
    """A square root of the Matérn 3/2 covariance."""
    apart = math.sqrt(3) * np.abs(places[:, None] - places)
    correlation = (1 + apart) * np.exp(-apart) + 1e-5 * np.eye(len(places))
    return np.asarray(sd[:, None] * np.linalg.cholesky(correlation))
