"""The typical pack that is most like the logs: its chemistry, cells, capacity and resistances.

It says what SOC each log starts at, and what to expect of the SOC range that no log reaches.
"""

import math
from dataclasses import dataclass

import numpy as np

from pfstream.fitting.battery_rows import Rows
from pfstream.fitting.chemistry import CHEMISTRIES, Chemistry, resistance_shapes
from pfstream.weighted import Array

MOST_ROWS = 1200
# A typical curve's errors last for much of a discharge, so all the rows are worth only this many.
INDEPENDENT_ROWS = 25
CUT_OFF_SD, START_SOC_SD = 0.4, 0.3
ODD_CELLS_COST = 3.0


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


def best_match(rows: Rows, threshold: float) -> Match:
    stretches = int(rows.stretch.max()) + 1
    highest = float(
        np.quantile(rows.voltage[rows.current >= np.quantile(rows.current, 0.02).clip(max=0)], 0.999)
    )
    few = rows.thinned(max(MOST_ROWS, 20 * stretches))
    matches = []
    for name, chemistry in CHEMISTRIES.items():
        exact = highest / chemistry.ocv[-1]
        fewest = max(math.ceil(exact / 1.02), 1)
        counts = sorted({round(fewest * more) for more in (1, 1.03, 1.07, 1.12, 1.18)})
        matches += [_fit(few, stretches, name, cells, threshold) for cells in [*counts, exact]]
    return min(matches, key=lambda match: match.cost)


def _fit(rows: Rows, stretches: int, name: str, cells: float, threshold: float) -> Match:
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
    worth = np.sqrt(INDEPENDENT_ROWS * rows.weight)
    fixed_sd = chemistry.doubt(loaded.clip(0.05, 0.95))

    def misfit(guess: Array) -> Array:
        size, scales, starts = math.exp(guess[0]), guess[1:4], guess[4:]
        soc = starts[rows.stretch] - rows.used_ah / (size * reach)
        drop = (typical / size * np.exp(scales)) @ (resistance_shapes(soc) * currents)
        errors = (chemistry.open_circuit(soc) + 20 * np.minimum(soc, 0) - drop - volts) / fixed_sd
        errors /= (1 + (errors / 3) ** 2) ** 0.25
        unfilled = (1 - starts) / (START_SOC_SD * math.sqrt(stretches))
        return np.concatenate([worth * errors, 0.5 * scales, np.diff(scales), unfilled, [guess[0] / 3]])

    lower, upper = [-0.1, -7, -7, -7] + [0.0] * stretches, [6.0, 5, 5, 5] + [1.0] * stretches
    first = np.clip([math.log(capacity / reach), 0, 0, 0, *start], np.add(lower, 1e-3), np.add(upper, -1e-3))
    best = least_squares(misfit, first, bounds=(lower, upper), max_nfev=25, ftol=1e-4)
    cost = best.cost + 0.5 * ((threshold / cells - chemistry.cut_off) / CUT_OFF_SD) ** 2
    cost += INDEPENDENT_ROWS * float(rows.weight @ np.log(fixed_sd * cells)) + ODD_CELLS_COST * (
        cells != round(cells)
    )
    size = math.exp(best.x[0])
    return Match(name, cells, size * reach, best.x[4:], cells * typical / size * np.exp(best.x[1:4]), cost)
