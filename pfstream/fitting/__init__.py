"""From logs to a model file."""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from pfstream.dynamics.custom import find_kind
from pfstream.fitting.auto import Fitter, fit_auto
from pfstream.fitting.battery import fit_battery
from pfstream.fitting.battery_pola import fit_battery_pola
from pfstream.fitting.capacity_fade import fit_capacity_fade
from pfstream.fitting.fleet import fit_fleet
from pfstream.fitting.fuel_cell import decide_stacks, fit_fuel_cell
from pfstream.fitting.lifetime_logs import fit_own_kind
from pfstream.fitting.outcome import Fit, Life, Outcome, decide
from pfstream.fitting.recipes import RECIPES
from pfstream.ingest.logs import LogOptions, read_runs

FITTERS: dict[str, Fitter] = {
    "battery": fit_battery,
    "battery-pola": fit_battery_pola,
    "capacity-fade": fit_capacity_fade,
    **{kind: partial(fit_fleet, kind) for kind in RECIPES},
    "fuel-cell": fit_fuel_cell,
}

# The simpler first, since a near tie goes to the earlier.
CANDIDATES = (
    "linear",
    "creep",
    "exponential",
    "capacitor",
    "crack",
    "cubic",
    "capacity-fade",
    "regenerative",
)
FITTERS["auto"] = partial(fit_auto, {kind: FITTERS[kind] for kind in CANDIDATES})


def fit_logs(
    kind: str,
    logs: Sequence[Path],
    threshold: float,
    outcome: Outcome | None = None,
    options: LogOptions | None = None,
    given: Mapping[str, Any] | None = None,
) -> tuple[list[Life], Fit]:
    """Read the logs, decide how each ended, and fit them. `given` parameters are taken as known."""
    dynamics = find_kind("creep" if kind == "auto" else kind)  # Creep has every input that a candidate has.
    is_battery = dynamics.event == "end_of_discharge"
    # An input that a log lacks stays unknown, until the fit has a nominal value for it.
    inputs = {
        name: level if is_battery or level is None else math.nan for name, level in dynamics.inputs.items()
    }
    runs = read_runs(
        logs,
        time_unit="s" if is_battery else None,
        measurement=dynamics.measurement,
        inputs=inputs,
        options=options or LogOptions(),
    )
    if kind == "fuel-cell":
        lives = decide_stacks(runs, threshold, outcome, given or {})
        return lives, fit_fuel_cell(lives, threshold, given)
    lives = [decide(run, dynamics.measurement, threshold, outcome) for run in runs]
    if kind not in FITTERS:
        return lives, fit_own_kind(kind, lives, threshold, given)
    return lives, fit_fleet(kind, lives, threshold, given) if kind in RECIPES else FITTERS[kind](
        lives, threshold
    )
