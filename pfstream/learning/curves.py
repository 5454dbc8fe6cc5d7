"""Learns a pack's own curves and capacity, one charge or discharge at a time.

The unknowns are the SOC, the capacity, and smooth corrections to the model's curves: the open-circuit
voltage, the extra voltage after a charge (hysteresis) and the resistances. The belief about them is one
Gaussian. After each run it is widened for drift, and then updated from the run's samples by Gauss-Newton
steps, as in an iterated Kalman filter. The particle filter starts again from the result, so no sample counts
twice.

Shallow runs cannot tell a larger capacity from a flatter curve: see `placement.py`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pfstream.dynamics.battery.model import Battery
from pfstream.state import Values
from pfstream.weighted import Array, smooth_root

# The corrections are linear between these SOCs, which are close where curves are steep.
KNOTS = np.array([0, 1, 2, 3.5, 5, 7.5, 10, 15, 20, 30, 40, 50, 60, 70, 80, 90, 95, 98, 99, 100]) / 100
# The places of the unknowns. The last three belong to one run: an error in the charge counted, and the
# run's own resistance and voltage, which temperature and rest change.
SOC, CAPACITY, BRANCHES = 0, 1, slice(2, 5)
OCV, HYSTERESIS, RESISTANCE = (slice(5 + k * len(KNOTS), 5 + (k + 1) * len(KNOTS)) for k in range(3))
LASTING = RESISTANCE.stop
COUNTING, RUN_RESISTANCE, RUN_VOLTAGE = range(LASTING, LASTING + 3)

# The values below are judgements, checked on the measured lives of docs/explanation/battery-life.md.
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
# LFP's voltage rises by over this share above this SOC. That knee's width depends on the charger and on the
# cells' balance, and fitting it would move the capacity a little further at each charge.
STEEP_RISE, STEEP_SOC = 0.04, 0.96
# The circuit's own error in one row, as a share of the voltage and as an error of SOC.
ROW_SD = 0.002
# How far a lost count of charge may be from the filter's guess, and how near the two are if it is not lost.
LOST_SD, SAME_SOC = 0.3, 0.03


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
        covariance = sum(_curve_priors(model), np.zeros((LASTING, LASTING)))
        covariance[SOC, SOC] = 1.0
        covariance[CAPACITY, CAPACITY] = model.capacity_sd**2 + 0.03**2
        covariance[BRANCHES, BRANCHES] = math.log1p(model.resistance_sd**2) * (0.5 + 0.5 * np.eye(3))
        return cls(model, np.zeros(LASTING), covariance)

    def to_values(self) -> Values:
        return {"mean": self.mean, "covariance": self.covariance[np.tril_indices(LASTING)]}

    @classmethod
    def from_values(cls, model: Battery, values: Values) -> "CurveBelief":
        lower = np.zeros((LASTING, LASTING))
        lower[np.tril_indices(LASTING)] = values["covariance"]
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
        broad, fine = _curve_priors(self.model)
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
        hats, (ocv, *resistances, _, hysteresis) = _hats(soc), self.model.exact_curves(soc)
        factors = np.exp(hats @ self.mean[RESISTANCE] + self.mean[BRANCHES, None])
        return {
            "ocv": np.maximum.accumulate(np.maximum(ocv + hats @ self.mean[OCV], 0.5 * ocv)),
            "hysteresis": hysteresis + hats @ self.mean[HYSTERESIS],
            **dict(zip(("r0", "r1", "r2"), factors * resistances, strict=True)),
        }

    def voltage_sd(self, soc: Array, current: float) -> Array:
        """The uncertainty of the voltage under a steady load, for a known SOC and capacity."""
        slopes, covariance = self._steady(soc, current)[1], self._given([SOC, CAPACITY])
        return np.asarray(np.sqrt(np.maximum(((slopes @ covariance) * slopes).sum(axis=1), 0.0)))

    def ocv_covariance(self, soc: Array) -> Array:
        """Of the open-circuit voltage at these SOCs, for a known SOC and capacity."""
        return np.asarray(_hats(soc) @ self._given([SOC, CAPACITY])[OCV, OCV] @ _hats(soc).T)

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
        voltage, slopes = self._voltage(unknowns, soc, np.full((3, len(soc)), current), np.zeros(len(soc)))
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

    def _voltage(self, unknowns: Array, soc: Array, currents: Array, charged: Array) -> tuple[Array, Array]:
        """The terminal voltage, and its slope along each unknown at a fixed SOC."""
        both = np.concatenate([soc, soc + 0.004, soc - 0.004])
        ocv, *resistances, _, hysteresis = self.model.exact_curves(both)
        ocv += self.model.ocv[-1] * np.maximum(both - 1.0, 0.0)  # no pack is much more than full
        ocv_fix, hysteresis_fix, resistance_fix = (
            np.interp(both, KNOTS, unknowns[curve]) for curve in (OCV, HYSTERESIS, RESISTANCE)
        )
        log_factors = resistance_fix + unknowns[RUN_RESISTANCE] + unknowns[BRANCHES, None]
        drops = np.exp(np.minimum(log_factors, 8.0)) * resistances * np.tile(currents, 3)
        rest = ocv + ocv_fix + np.tile(charged, 3) * (hysteresis + hysteresis_fix)
        voltage, above, below = (rest - drops.sum(axis=0) + unknowns[RUN_VOLTAGE]).reshape(3, -1)
        hats, drops = _hats(soc), drops[:, : len(soc)]
        slopes = np.zeros((len(soc), len(unknowns)))
        slopes[:, SOC], slopes[:, BRANCHES] = (above - below) / 0.008, -drops.T
        slopes[:, RUN_RESISTANCE], slopes[:, RUN_VOLTAGE] = -drops.sum(axis=0), 1.0
        slopes[:, OCV], slopes[:, HYSTERESIS] = hats, hats * charged[:, None]
        slopes[:, RESISTANCE] = hats * slopes[:, [RUN_RESISTANCE]]
        return voltage, slopes

    def _errors(self, run: Run, unknowns: Array) -> tuple[Array, Array]:
        """Each row's error, then the error of the final SOC; and the slopes of what was expected."""
        rows = run.rows
        fallen = np.append(rows.used_ah, run.used_ah) * self._soc_per_ah(unknowns)
        soc = unknowns[SOC] - fallen
        voltage, slopes = self._voltage(unknowns, soc[:-1], rows.currents, rows.charged)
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
        steepness = np.abs(np.gradient(_running_median(rows.voltage))) / np.maximum(moved, 0.002)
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


def ocv_prior(model: Battery, soc: Array) -> Array:
    """The prior covariance of the open-circuit voltage at these SOCs."""
    broad, fine = _curve_priors(model)
    hats = _hats(soc)
    return np.asarray(hats @ (broad + fine)[OCV, OCV] @ hats.T)


def highest_fitted(model: Battery) -> float:
    """Samples above this SOC are left out of the fit."""
    below, top = model.exact_curves(np.array([STEEP_SOC, 1.0]))[0]
    return STEEP_SOC if top > (1 + STEEP_RISE) * below else math.inf


def _curve_priors(model: Battery) -> tuple[Array, Array]:
    """The prior covariance of the curves' corrections, as a broad part and a fine one."""
    sd = np.interp(KNOTS, model.soc, model.ocv_sd)
    # Curves change over less SOC near empty and near full, so those ends are stretched.
    places = KNOTS - 0.25 * np.exp(-KNOTS / 0.06) + 0.2 * np.exp((KNOTS - 1) / 0.02)
    shape_sd = min(model.resistance_sd, 0.5) * (0.5 + 1.5 * np.exp(-KNOTS / 0.1))
    broad, fine = np.zeros((2, LASTING, LASTING))
    for covariance, curve, spread, length in [
        (broad, OCV, np.full_like(sd, 3 * sd.min()), 0.7),
        (fine, OCV, sd, 0.15),
        (fine, HYSTERESIS, sd, 0.3),
        (fine, RESISTANCE, shape_sd, 0.4),
    ]:
        root = smooth_root(places / length, spread)
        covariance[curve, curve] = root @ root.T
    return broad, fine


def _symmetric(matrix: Array) -> Array:
    """Exactly so, since a checkpoint keeps only the lower half."""
    return np.tril(matrix) + np.tril(matrix, -1).T


def _hats(soc: Array) -> Array:
    """The share of each knot's correction at each SOC."""
    place = np.interp(soc, KNOTS, np.arange(len(KNOTS)))
    return np.asarray(np.maximum(1 - np.abs(place[:, None] - np.arange(len(KNOTS))), 0.0))


def _running_median(values: Array) -> Array:
    padded = np.pad(values, 2, mode="edge")
    return np.asarray(np.median(np.lib.stride_tricks.sliding_window_view(padded, 5), axis=1))
