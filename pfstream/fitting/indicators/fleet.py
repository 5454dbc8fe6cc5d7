"""The route for a fleet with many sensors: a health index, and the kind `fleet-curve` on it."""

from collections.abc import Sequence

import numpy as np

from pfstream.fitting.fleet.curves import Unit, describe_lives, fit_curves
from pfstream.fitting.indicators.conditions import corrected, scaled, section_for
from pfstream.fitting.indicators.health_index import learn_health_index
from pfstream.fitting.indicators.learnt import Curve, Learnt, Listing
from pfstream.fitting.outcome import Life
from pfstream.indicators.conditions import ConditionSettings
from pfstream.ingest.logs import Run
from pfstream.settings import Table
from pfstream.weighted import Array


def learn_fleet(
    lives: Sequence[Life], names: Sequence[str], section: Table, conditions: ConditionSettings | None
) -> Learnt:
    """`names` are the sensors, and `section` is what is already known of the model's `[indicator]`."""
    runs = [corrected(life.run, conditions) for life in lives]
    failed = [run for run, life in zip(runs, lives, strict=True) if life.failed]
    index = learn_health_index(failed, [name for name in names if name in runs[0].values])
    units = [
        Unit(run.t, index.readings(run), life.failed, _worn(life.run, conditions))
        for run, life in zip(runs, lives, strict=True)
    ]
    model = fit_curves(units) | {"time_unit": runs[0].time_unit}
    model["indicator"] = section | index.section(runs) | section_for(conditions, index.names)
    ends = np.array([index.standardised(run)[-3:].mean(axis=0) for run in failed])
    parts = ends.mean(axis=0) * index.weights[:, 0]
    order = np.argsort(-index.rises).tolist()
    rows = [(index.names[k], f"{index.rises[k]:.1f}", f"{parts[k]:.2f}") for k in order]
    note = (
        f"{len(rows)} sensor(s) move with wear, by that many times their noise over a life; "
        f"they make an index that runs from 0 to 1, and {index.weights.shape[1] - 1} fault signature(s)"
    )
    return Learnt(
        model,
        [describe_lives(model)],
        [
            Curve(run.name, run.t - run.t[0], unit.readings[:, 0])
            for run, unit in zip(runs, units, strict=True)
        ],
        {"young": 0.0, "failure": 1.0},
        Listing([("sensor", "movement", "part of the index"), *rows], note),
        {index.names[k]: index.rises.item(k) / index.rises.max() for k in order},
    )


def _worn(run: Run, conditions: ConditionSettings | None) -> Array | None:
    if not (conditions and conditions.sets_pace):
        return None
    return np.asarray((np.diff(run.t, prepend=run.t[0]) * conditions.pace(scaled(run, conditions))).cumsum())
