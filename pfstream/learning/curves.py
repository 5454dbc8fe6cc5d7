"""Learns a pack's own curves and capacity, one charge or discharge at a time.

The belief about the unknowns of `corrections.py` is one Gaussian. After each run it is widened for drift, and
then updated from the run's samples by Gauss-Newton steps, as in an iterated Kalman filter. The particle
filter starts again from the result, so no sample counts twice.

Shallow runs cannot tell a larger capacity from a flatter curve: see `placement.py`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfstream.dynamics.battery.model import Battery
from pfstream.learning.corrections import (
    BRANCHES,
    CAPACITY,
    COUNTING,
    HYSTERESIS,
    LASTING,
    OCV,
    RESISTANCE,
    SOC,
    curve_priors,
    highest_fitted,
    knot_shares,
    voltage_and_slopes,
)
from pfstream.state import Values
from pfstream.weighted import Array, running_median

# The values below are judgements, checked on the measured lives of docs/explanation/battery-accuracy.md.
# How far the capacity and the resistance wander in a full cycle, and the capacity in a day on the shelf.
CAPACITY_DRIFT, RESISTANCE_DRIFT, SHELF_DRIFT = 0.01, 0.03, 0.002
# The share of its prior variance that a curve regains in a cycle. The voltage's broad shape is set by the
# chemistry, so it drifts far less than the capacity does, or fade would be mistaken for a change of shape.
BROAD_DRIFT, FINE_DRIFT = 0.0003, 0.01
# How one run differs from the next: in charge, in resistance, and in voltage as a share of it.
RUN_CHARGE_SD, RUN_RESISTANCE_SD, RUN_VOLTAGE_SD = 0.005, 0.1, 0.001
# A model's errors last for many samples, so a full discharge is worth only this many independent ones.
INDEPENDENT_ROWS = 100
# The curves cannot follow every knee exactly, and what matters is where it meets the cut-off. So the row that
# reached the cut-off is worth this many.
CUT_OFF_WORTH = 20
# Now and then the capacity leaps, as when a cell fails or after a run with a faulty sensor.
LEAP_CHANCE, LEAP_SD = 0.02, 0.2
# A run whose errors are this many times the expected size teaches nothing. The fault may be in what was
# learnt, so the belief then regains this share of its prior variance.
WORST_MISFIT, UNLEARNING = 3.0, 0.1
FEWEST_ROWS, MOST_ROUNDS = 5, 10
# The circuit's own error in one row, as a share of the voltage and as an error of SOC.
ROW_SD = 0.002
# How far a lost count of charge may be from the filter's guess, and how near the two are if it is not lost.
LOST_SD, SAME_SOC = 0.3, 0.03

_LOWER = np.tril_indices(LASTING)


class Rows(NamedTuple):
    """Samples from one run."""

    used_ah: Array
    """Since the run began."""
    voltage: Array
    currents: Array
    """Through r0, r1 and r2, scaled by the effect of temperature."""
    charged: Array
    """The share of the hysteresis that applies."""
    sd: Array
    """Of the voltage, from the sensor and the roughness of the load."""


class Anchor(NamedTuple):
    """The SOC at which a finished charge has left the pack."""

    soc: float
    sd: float


class Run(NamedTuple):
    rows: Rows
    used_ah: float
    counting_sd_ah: float
    anchor: Anchor | None
    ends_cut_off: bool
    """Its last row is the one that reached the cut-off."""

    def socs(self, last_soc: float, capacity_ah: float) -> Array:
        return last_soc + (self.used_ah - self.rows.used_ah) / capacity_ah


class _Solution(NamedTuple):
    cost: float
    misfit: float
    mean: Array
    covariance: Array


@dataclass(frozen=True)
class CurveBelief:
    """A Gaussian belief about how one pack differs from its model."""

    model: Battery
    mean: Array
    covariance: Array

    @classmethod
    def prior(cls, model: Battery) -> "CurveBelief":
        covariance = sum(curve_priors(model), np.zeros((LASTING, LASTING)))
        covariance[SOC, SOC] = 1.0
        covariance[CAPACITY, CAPACITY] = model.capacity_sd**2 + 0.03**2
        covariance[BRANCHES, BRANCHES] = math.log1p(model.resistance_sd**2) * (0.5 + 0.5 * np.eye(3))
        return cls(model, np.zeros(LASTING), covariance)

    def to_values(self) -> Values:
        return {"mean": self.mean, "covariance": self.covariance[_LOWER]}

    @classmethod
    def from_values(cls, model: Battery, values: Values) -> "CurveBelief":
        lower = np.zeros((LASTING, LASTING))
        lower[_LOWER] = values["covariance"]
        return cls(model, values["mean"], _symmetric(lower))

    @property
    def soc(self) -> float:
        return self.mean.item(SOC)

    @property
    def capacity_ah(self) -> float:
        return self.model.capacity_ah * math.exp(self.mean[CAPACITY])

    @property
    def capacity_sd(self) -> float:
        return math.sqrt(self.covariance[CAPACITY, CAPACITY])

    def told(self, place: int, value: float, sd: float) -> "CurveBelief":
        """With one unknown replaced by an independent estimate."""
        mean, covariance = self.mean.copy(), self.covariance.copy()
        covariance[place] = covariance[:, place] = 0.0
        mean[place], covariance[place, place] = value, sd * sd
        return CurveBelief(self.model, mean, covariance)

    def widened(self, capacity_variance: float) -> "CurveBelief":
        covariance = self.covariance.copy()
        covariance[CAPACITY, CAPACITY] += max(capacity_variance, 0.0)
        return CurveBelief(self.model, self.mean, covariance)

    def unlearnt(self) -> "CurveBelief":
        prior = CurveBelief.prior(self.model).covariance
        return CurveBelief(self.model, self.mean, self.covariance + UNLEARNING * prior)

    def moved(self, ah: float, sd_ah: float) -> "CurveBelief":
        """After this charge was drawn unseen."""
        mean, covariance = self.mean.copy(), self.covariance.copy()
        mean[SOC] = min(max(mean[SOC] - ah / self.capacity_ah, 0.0), 1.0) if ah else mean[SOC]
        covariance[SOC, SOC] += (sd_ah / self.capacity_ah) ** 2
        return CurveBelief(self.model, mean, covariance)

    def drifted(self, cycles: float, days: float) -> "CurveBelief":
        broad, fine = curve_priors(self.model)
        covariance = self.covariance + min(cycles, 10.0) * (BROAD_DRIFT * broad + FINE_DRIFT * fine)
        covariance[BRANCHES, BRANCHES] += cycles * RESISTANCE_DRIFT**2 * (0.8 + 0.2 * np.eye(3))
        if covariance[CAPACITY, CAPACITY] < LEAP_SD**2:
            covariance[CAPACITY, CAPACITY] += cycles * CAPACITY_DRIFT**2 + days * SHELF_DRIFT**2
        return CurveBelief(self.model, self.mean, covariance)

    def counted(self, run: Run) -> "CurveBelief":
        """The belief after a run that could not be learnt from: only the charge is counted."""
        belief = self._at_end(run, *self._with_run(run))
        return belief.told(SOC, *run.anchor) if run.anchor else belief

    def learnt(self, run: Run, soc: float, capacity_ah: float, doubt: float) -> "CurveBelief | None":
        """The belief after a run, or None if nothing fits it. The best of a few explanations is kept.

        `soc` and `capacity_ah` are a guess at its end. `doubt` is the chance that the count of charge was
        lost.
        """
        kept = run.socs(soc, capacity_ah) < highest_fitted(self.model)
        if kept.sum() < FEWEST_ROWS:
            return None
        run = run._replace(rows=Rows(*(column[..., kept] for column in run.rows)))
        guess = np.array([soc + run.used_ah / capacity_ah, math.log(capacity_ah / self.model.capacity_ah)])
        if abs(guess[SOC] - self.soc) < SAME_SOC:
            doubt = 0.0  # or on a flat curve, a small misfit could send the SOC anywhere
        explanations = [(self, 1 - doubt, self.mean[:2])]
        for belief, chance in (
            (self, 1.0),
            (self.widened(LEAP_SD**2), LEAP_CHANCE * min(abs(run.used_ah) / capacity_ah, 1.0) ** 2),
        ):
            explanations.append((belief, chance * (1 - doubt), guess))
            explanations.append((belief.told(SOC, guess[SOC], LOST_SD), chance * doubt, guess))
        solutions = [
            (solution.cost - 2 * math.log(chance), solution)
            for belief, chance, start in explanations
            if chance > 1e-5 and (solution := belief._solve(run, start))
        ]
        best = min(solutions, key=lambda pair: pair[0])[1]
        return self._at_end(run, best.mean, best.covariance) if best.misfit < WORST_MISFIT else None

    def curves(self, soc: Array) -> dict[str, Array]:
        """The corrected curves at these SOCs, by their names in a model file."""
        shares, (ocv, *resistances, _, hysteresis) = knot_shares(soc), self.model.exact_curves(soc)
        factors = np.exp(shares @ self.mean[RESISTANCE] + self.mean[BRANCHES, None])
        return {
            "ocv": np.maximum.accumulate(np.maximum(ocv + shares @ self.mean[OCV], 0.5 * ocv)),
            "hysteresis": hysteresis + shares @ self.mean[HYSTERESIS],
            **dict(zip(("r0", "r1", "r2"), factors * resistances, strict=True)),
        }

    def voltage_sd(self, soc: Array, current: float) -> Array:
        """The uncertainty of the voltage under a steady load, for a known SOC and capacity."""
        slopes, covariance = self._steady(soc, current)[1], self._given([SOC, CAPACITY])
        return np.asarray(np.sqrt(np.maximum(((slopes @ covariance) * slopes).sum(axis=1), 0.0)))

    def ocv_covariance(self, soc: Array) -> Array:
        """Of the open-circuit voltage at these SOCs, for a known SOC and capacity."""
        return np.asarray(knot_shares(soc) @ self._given([SOC, CAPACITY])[OCV, OCV] @ knot_shares(soc).T)

    def soc_sds(self) -> tuple[float, float]:
        """For a known capacity, how unsure is the pack's place on its curves, and the SOC of that place?"""
        place = self._given(list(range(CAPACITY, LASTING)))[SOC, SOC]
        return math.sqrt(max(place, 0.0)), math.sqrt(max(self._given([CAPACITY])[SOC, SOC] - place, 0.0))

    def usable_sd(self, empty_soc: float, current: float) -> float:
        """The uncertainty of the charge from full down to the voltage at `empty_soc`, over the capacity."""
        slopes = self._steady(np.array([empty_soc]), current)[1][0]
        slopes /= max(slopes[SOC], 1e-3 * self.model.ocv[-1])
        slopes[SOC], slopes[CAPACITY] = 0.0, 1 - empty_soc
        return math.sqrt(slopes @ self.covariance @ slopes)

    def _given(self, known: list[int]) -> Array:
        """The covariance if some unknowns were known."""
        shared = self.covariance[known]
        return np.asarray(
            self.covariance
            - shared.T @ np.linalg.solve(shared[:, known] + 1e-12 * np.eye(len(known)), shared)
        )

    def _steady(self, soc: Array, current: float) -> tuple[Array, Array]:
        unknowns = np.concatenate([self.mean, np.zeros(3)])
        voltage, slopes = voltage_and_slopes(
            self.model, unknowns, soc, np.full((3, len(soc)), current), np.zeros(len(soc))
        )
        return voltage, slopes[:, :LASTING]

    def _with_run(self, run: Run) -> tuple[Array, Array]:
        moved = max(abs(run.used_ah), np.abs(run.rows.used_ah).max(initial=0.0), 0.05 * self.capacity_ah)
        counting = math.hypot(RUN_CHARGE_SD, min(run.counting_sd_ah / moved, 0.5))
        own = np.array([counting, RUN_RESISTANCE_SD, RUN_VOLTAGE_SD * self.model.ocv[-1]])
        covariance = np.diag(np.concatenate([np.zeros(LASTING), own**2]))
        covariance[:LASTING, :LASTING] = self.covariance
        return np.concatenate([self.mean, np.zeros(3)]), covariance

    def _at_end(self, run: Run, mean: Array, covariance: Array) -> "CurveBelief":
        """With the SOC moved from the start of the run to its end."""
        fallen = run.used_ah * self._soc_per_ah(mean)
        move = np.eye(LASTING, len(mean))
        move[SOC, CAPACITY], move[SOC, COUNTING] = fallen, -fallen
        mean = mean[:LASTING].copy()
        mean[SOC] -= fallen
        return CurveBelief(self.model, mean, _symmetric(move @ covariance @ move.T))

    def _soc_per_ah(self, unknowns: Array) -> float:
        return math.exp(min(max(unknowns[COUNTING] - unknowns[CAPACITY], -3.0), 3.0)) / self.model.capacity_ah

    def _errors(self, run: Run, unknowns: Array) -> tuple[Array, Array]:
        """Each row's error, then the error of the final SOC; and the slopes of what was expected."""
        rows = run.rows
        fallen = np.append(rows.used_ah, run.used_ah) * self._soc_per_ah(unknowns)
        soc = unknowns[SOC] - fallen
        voltage, slopes = voltage_and_slopes(self.model, unknowns, soc[:-1], rows.currents, rows.charged)
        slopes = np.vstack([slopes, np.eye(1, len(unknowns), SOC)])
        slopes[:, CAPACITY] = slopes[:, SOC] * fallen
        slopes[:, COUNTING] = -slopes[:, CAPACITY]
        return np.append(rows.voltage - voltage, run.anchor.soc - soc[-1] if run.anchor else 0.0), slopes

    def _solve(self, run: Run, start: Array) -> _Solution:
        """Minimise −2 log posterior, with Student's t errors so that spikes count for little."""
        rows, (mean, covariance) = run.rows, self._with_run(run)
        root = np.linalg.cholesky(covariance + 1e-12 * np.eye(len(mean)))
        moved = np.abs(np.diff(rows.used_ah, prepend=0.0)) / self.capacity_ah
        worth = np.append(np.minimum(INDEPENDENT_ROWS * moved, 1.0), bool(run.anchor))
        worth[-2] += CUT_OFF_WORTH * run.ends_cut_off
        # Where the voltage is changing fast with charge, a small error of SOC is a large one of voltage.
        steepness = np.abs(np.gradient(running_median(rows.voltage, 5, "edge"))) / np.maximum(moved, 0.002)
        sd = np.append(
            np.hypot(rows.sd, ROW_SD * np.hypot(self.model.ocv[-1], steepness)),
            run.anchor.sd if run.anchor else 1.0,
        )

        def cost_of(errors: Array, z: Array) -> float:
            return float(9 * worth @ np.log1p((errors / sd) ** 2 / 8) + z @ z)

        # In the prior's standard units, and with the curves moved as far as they go with the guess.
        z = np.zeros(len(mean))
        z[:2] = np.linalg.solve(root[:2, :2], start - mean[:2]).clip(-6, 6)
        errors, slopes = self._errors(run, mean + root @ z)
        cost, information = math.inf, np.eye(len(z))
        for round_ in range(MOST_ROUNDS):
            design = slopes @ root
            # The first step may have far to go, so it takes no row for a spike.
            weighted = design.T * (worth / sd**2 * 9 / (8 + (errors / sd) ** 2 * (1.0 if round_ else 0.1)))
            information = np.eye(len(z)) + weighted @ design
            step, before = np.linalg.solve(information, weighted @ errors - z), cost_of(errors, z)
            for share in 1.0, 0.4, 0.1, 0.0:
                errors, slopes = self._errors(run, mean + root @ (z + share * step))
                if (cost := cost_of(errors, z + share * step)) <= before:
                    break
            z = z + share * step
            if before - cost < 0.1:
                break
        misfit = math.sqrt(np.expm1((cost - z @ z) / (9 * worth.sum())) * 8)
        # Errors larger than expected mean that the run said less than was assumed.
        information = np.eye(len(z)) + (information - np.eye(len(z))) / max(misfit**2, 1.0)
        evidence = cost + float(np.linalg.slogdet(information)[1])
        return _Solution(evidence, misfit, mean + root @ z, root @ np.linalg.solve(information, root.T))


def _symmetric(matrix: Array) -> Array:
    """Exactly so, since a checkpoint keeps only the lower half."""
    return np.tril(matrix) + np.tril(matrix, -1).T
