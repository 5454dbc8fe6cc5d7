"""Find the columns that say how a machine is run, and learn their effect on the others.

A column can be a condition if worn units show no values of it that young ones do not. Of those, the one that
best explains the other columns is taken, then the next, for as long as that makes wear easier to see. Effects
are fitted to what is left of each unit once its own slow trend is taken out, so wear is not mistaken for
them.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pfstream.errors import InputError
from pfstream.indicators.conditions import Condition, ConditionSettings, Effect
from pfstream.ingest.logs import Run
from pfstream.settings import Table, suggest
from pfstream.weighted import Array, Flags

# The values in this file are judgements, checked on the fleets of docs/explanation/wear-accuracy.md and on
# simulated ones.
YOUNG, WORN = 0.3, 0.05
"""The shares of a life, at its start and at its end, that are compared."""
MOST_NOVEL = 0.15
"""The share of a condition's worn values that may be unlike any young one. Chance gives a twentieth."""
MOST_ENDING_APART = 0.25
LEAST_GAIN = 1.5
"""An effect counts if it divides a column's variance by this much."""
LEAST_CLEARING = 1.2
TIE = 1.0
"""Gains, which are sums of the logarithms of such ratios, cannot be told apart within this."""
MOST_REGIMES, REGIME_GAP, LEAST_VISITS = 16, 10.0, 3
POINTS_FOR_A_COLUMN, STINTS_FOR_A_POINT = 6, 5
TREND_DEGREE, MOST_ROWS_SEARCHED = 5, 6000
# With this many units, the differences between them can teach an effect too.
UNITS_TO_COMPARE = 12
# As shares of a column's range: how far outside it is still seen, if the column acts and if it is only
# watched.
MARGIN, WATCHED_MARGIN = 0.1, 10.0
MOST_CONDITIONS, FEWEST_ROWS = 6, 20


class Fleet:
    """All the runs' rows, one below the other."""

    def __init__(self, runs: Sequence[Run], names: Sequence[str]) -> None:
        self.columns = {name: np.concatenate([run.values[name] for run in runs]) for name in names}
        self._edges = np.cumsum([len(run.t) for run in runs])[:-1]
        ages = [(run.t - run.t[0]) / np.ptp(run.t) for run in runs]
        self.young, self.worn = np.concatenate(ages) <= YOUNG, np.concatenate(ages) >= 1 - WORN
        degrees = [np.clip(len(age) // 10, 1, TREND_DEGREE) for age in ages]
        self._trends = [
            np.linalg.qr(np.vander(a, d + 1, increasing=True))[0] for a, d in zip(ages, degrees, strict=True)
        ]

    def table(self, names: Collection[str]) -> Array:
        return np.column_stack([self.columns[name] for name in names])

    def by_unit(self, rows: np.typing.NDArray[np.generic]) -> list[Array]:
        return np.split(rows, self._edges)

    def means(self, rows: Array, when: Flags) -> Array:
        return np.array(
            [own[at].mean(axis=0) for own, at in zip(*map(self.by_unit, (rows, when)), strict=True)]
        )

    def without_wear(self, rows: Array) -> Array:
        """Each row less its unit's trend, and then a row for each unit: how it differed while young."""
        quick = [
            own - trend @ (trend.T @ own) for own, trend in zip(self.by_unit(rows), self._trends, strict=True)
        ]
        starts = self.means(rows, self.young)
        weight = np.sqrt(len(rows) / len(starts)) if len(starts) >= UNITS_TO_COMPARE else 1.0
        return np.concatenate([*quick, weight * (starts - starts.mean(axis=0))])

    def variances(self, rows: Array) -> Array:
        return np.asarray(
            np.mean(self.without_wear(rows) ** 2, axis=0) + 1e-20 * np.mean(rows**2, axis=0) + 1e-300
        )

    def drifts(self, rows: Array) -> Array:
        """How much of each column's variation is a steady drift through each life."""
        slopes = [own.T @ trend[:, 1] for own, trend in zip(self.by_unit(rows), self._trends, strict=True)]
        return np.asarray(np.mean(np.square(slopes), axis=0) / self.variances(rows))

    def rises(self, rows: Array) -> Array:
        """How far each column moves over a life, in its own noise."""
        change = self.means(rows, self.worn) - self.means(rows, self.young)
        return np.asarray(np.sqrt(np.mean(change**2, axis=0) / self.variances(rows)))


def find_conditions(
    runs: Sequence[Run],
    names: Sequence[str],
    candidates: Collection[str],
    told: Collection[str] = (),
    worn: bool = False,
) -> ConditionSettings | None:
    """The conditions among `candidates`, beside those that the user has `told`. None if there are none.

    If the units are `worn` at their ends, the conditions that are found must make that easier to see.
    """
    for name in (name for name in told if name not in names):
        raise InputError(f"--condition {name}: no column of numbers has that name; {suggest(name, names)}")
    if not (told or candidates):
        return None
    if len(told) >= len(names):
        raise InputError("--condition: every column is named, so none is left to show wear; name fewer")
    fleet = Fleet(runs, names)
    few = Fleet(runs[:: len(fleet.young) // MOST_ROWS_SEARCHED + 1], names)
    acting = [name for name in dict.fromkeys(told) if np.ptp(fleet.columns[name])]
    while len(acting) < min(MOST_CONDITIONS, len(names) - 1):
        gains = {name: _gain(few, acting, name, worn) for name in candidates if name not in acting}
        if not any(gains.values()):
            break
        # A sensor explains its cause as well as the cause explains it, but only the sensor drifts with wear.
        tied = [name for name, gain in gains.items() if gain > max(*gains.values(), TIE) - TIE]
        drifts = np.log(fleet.drifts(_without(fleet, acting, tied)) + 1e-9)
        acting.append(tied[np.argmax([gains[name] for name in tied] - drifts)])
    # Features of one signal share their noise, so they explain each other too, but to no purpose.
    if worn and acting and not told:
        rest = [name for name in names if name not in acting]
        plain, clear = (np.linalg.norm(fleet.rises(_without(fleet, each, rest))) for each in ([], acting))
        acting = acting if clear > LEAST_CLEARING * plain else []
    others = [name for name in names if name not in acting and (name in candidates or name in told)]
    if acting and _places(fleet, acting).regime_reach:
        acting += [name for name in others if _follows_regime(fleet, acting, name)][
            : len(names) - len(acting) - 1
        ]
    watched = [
        name for name in others if name not in acting and (name in told or _is_steady(fleet, acting, name))
    ]
    if not acting + watched or len(acting + watched) == len(names):
        return None
    settings = _places(fleet, acting, watched)
    rest = [name for name in names if name not in settings.columns]
    return settings.model_copy(update={"effects": _effects(fleet, settings, rest)})


def unworn_columns(runs: Sequence[Run], names: Sequence[str]) -> list[str]:
    """The columns in which units that failed end with values that young units have too."""
    fleet, found = Fleet(runs, names), []
    for name, column in fleet.columns.items():
        young = np.sort(column[fleet.young])
        nearest = max(len(young) // 200, 1)
        usual = np.quantile(_gaps(young, young, nearest + 1), 0.95)
        if np.mean(_gaps(young, column[fleet.worn], nearest) > usual) <= MOST_NOVEL:
            found.append(name)
    return found


def switched_columns(runs: Sequence[Run], names: Sequence[str]) -> list[str]:
    """With no failure to compare with: the columns that go up and down again and again, with little noise."""
    found = []
    for name, column in Fleet(runs, names).columns.items():
        low, high = np.quantile(column, [0.05, 0.95])
        side = np.sign(np.round((column.clip(low, high) - (low + high) / 2) / (0.4 * (high - low) or 1.0)))
        turns = np.count_nonzero(np.diff(side[side != 0]))
        if turns >= 4 and np.median(np.abs(np.diff(column))) < 0.02 * (high - low):
            found.append(name)
    return found


def likely_conditions(runs: Sequence[Run], names: Sequence[str], feature: str) -> list[str]:
    """The columns that explain much of one feature. Each is a condition, or a sensor that moves with it."""
    if min(len(run.t) for run in runs) < FEWEST_ROWS:
        return []
    return [name for name in names if name != feature and _gain(Fleet(runs, [name, feature]), [], name) > TIE]


def ends_apart(runs: Sequence[Run], name: str) -> bool:
    """Whether many units end outside their own earlier range, as they do in a sensor that shows failure."""
    columns = [run.values[name] for run in runs]
    earlier = [column[: int(0.9 * len(column))] for column in columns]
    apart = [
        abs(column[-1] - (before.max() + before.min()) / 2) > (0.5 + MARGIN) * np.ptp(before) > 0
        for column, before in zip(columns, earlier, strict=True)
    ]
    return bool(np.mean(apart) > MOST_ENDING_APART and sum(apart) > 1)


def section_for(settings: ConditionSettings | None, features: Collection[str], watch: bool = True) -> Table:
    """The part of `[indicator]` that these features need. `watch` keeps the columns with no effect."""
    if settings is None:
        return {}
    effects = {name: effect for name, effect in settings.effects.items() if name in features}
    if not (watch or effects):
        return {}
    columns = {name: column for name, column in settings.columns.items() if watch or column.acts}
    return {
        "conditions": settings.model_copy(update={"effects": effects, "columns": columns}).model_dump(
            exclude_none=True
        )
    }


def corrected(run: Run, settings: ConditionSettings | None) -> Run:
    """The run's features as under the usual conditions, without the conditions."""
    if settings is None:
        return run
    terms = settings.terms(scaled(run, settings))
    values = {name: column for name, column in run.values.items() if name not in settings.columns}
    values |= {name: effect.removed(values[name], terms) for name, effect in settings.effects.items()}
    return replace(run, values=values)


def scaled(run: Run, settings: ConditionSettings) -> Array:
    return settings.scaled(np.column_stack([run.values[name] for name in settings.columns]))


def describe_column(column: Array, acts: bool, margin: float) -> Condition:
    centre, spread = float(column.mean()), float(np.ptp(column))
    beyond = margin * spread or 0.05 * abs(centre) or 1e-6
    low, high = float(column.min() - beyond), float(column.max() + beyond)
    return Condition(
        centre=centre, scale=spread if margin < 1 and spread else beyond, low=low, high=high, acts=acts
    )


def _gaps(ordered: Array, values: Array, nearest: int) -> Array:
    """From each value to the farthest of its `nearest` neighbours."""
    around = ordered.searchsorted(values)[:, None] + np.arange(-nearest, nearest)
    gaps = np.abs(np.pad(ordered, nearest, constant_values=np.inf)[around + nearest] - values[:, None])
    return np.asarray(np.partition(gaps, nearest - 1, axis=1)[:, nearest - 1])


def _gain(fleet: Fleet, acting: Sequence[str], name: str, worn: bool = False) -> float:
    """How much quieter the other columns get with one more condition. 0 if it hides `worn` units' wear."""
    rest = [other for other in fleet.columns if other != name and other not in acting]
    if not np.ptp(fleet.columns[name]):
        return 0.0
    before, after = (_without(fleet, chosen, rest) for chosen in (acting, [*acting, name]))
    ratios = fleet.variances(before) / fleet.variances(after)
    if worn and np.linalg.norm(fleet.rises(after)) < 0.8 * np.linalg.norm(fleet.rises(before)) - 1:
        return 0.0
    return float(np.log(ratios[ratios > LEAST_GAIN]).sum())


def _without(fleet: Fleet, acting: Sequence[str], rest: Sequence[str]) -> Array:
    if not acting:
        return fleet.table(rest)
    settings = _places(fleet, acting)
    terms, effects = settings.terms(settings.scaled(fleet.table(acting))), _effects(fleet, settings, rest)
    columns = {name: fleet.columns[name] for name in rest}
    columns |= {name: effect.removed(columns[name], terms) for name, effect in effects.items()}
    return np.column_stack(list(columns.values()))


def _follows_regime(fleet: Fleet, acting: Sequence[str], name: str) -> bool:
    """Whether a column is one more setting of the regimes: all but fixed within each, and with no wear."""
    left = _without(fleet, acting, [name])
    is_fixed = np.ptp(left) < np.ptp(fleet.columns[name]) / REGIME_GAP**2
    return bool(
        is_fixed and (fleet.rises(left)[0] < 0.5 or np.ptp(left) < 1e-6 * np.ptp(fleet.columns[name]))
    )


def _is_steady(fleet: Fleet, acting: Sequence[str], name: str) -> bool:
    """Whether a column keeps one level in every unit, throughout its life."""
    column = _without(fleet, acting, [name])
    between = np.var([*fleet.means(column, fleet.young), *fleet.means(column, fleet.worn)])
    return bool(between <= 0.25 * column.var() + 1e-20 * np.mean(column**2))


def _places(fleet: Fleet, acting: Sequence[str], watched: Sequence[str] = ()) -> ConditionSettings:
    """The conditions' ranges and operating points."""
    columns = {name: describe_column(fleet.columns[name], True, MARGIN) for name in acting}
    columns |= {name: describe_column(fleet.columns[name], False, WATCHED_MARGIN) for name in watched}
    if not acting:
        return ConditionSettings(columns=columns)
    levels = fleet.table(acting)
    places = levels / [columns[name].scale for name in acting]
    # Each point is the row farthest from those before. Once each regime has one, that distance collapses.
    nearest, distances, groups, reach = np.zeros(len(places), np.intp), np.full(len(places), np.inf), [], None
    row = int(np.linalg.norm(places - places.mean(axis=0), axis=1).argmax())
    for number in range(max(MOST_REGIMES, POINTS_FOR_A_COLUMN * len(acting))):
        farthest, to_new = distances[row], np.linalg.norm(places - places[row], axis=1)
        nearest, distances = np.where(to_new < distances, number, nearest), np.minimum(distances, to_new)
        groups.append(nearest)
        row = int(distances.argmax())
        if number and distances[row] * REGIME_GAP < farthest:
            visits = sum(
                np.bincount(own[np.diff(own, prepend=-1) != 0], minlength=number + 1)
                for own in fleet.by_unit(nearest)
            )
            reach = float(farthest) / 3 if np.min(visits) >= LEAST_VISITS else None
            break
    stints = sum(1 + np.count_nonzero(np.diff(own)) for own in fleet.by_unit(nearest))
    count = (
        len(groups)
        if reach
        else min(len(groups), POINTS_FOR_A_COLUMN * len(acting), stints // STINTS_FOR_A_POINT)
    )
    points = [tuple(levels[groups[count - 1] == number].mean(axis=0).tolist()) for number in range(count)]
    held = bool(np.mean(np.diff(places, axis=0) ** 2) < 0.4 * places.var(axis=0).mean())
    return ConditionSettings(columns=columns, points=tuple(points), regime_reach=reach, held=held)


def _effects(fleet: Fleet, settings: ConditionSettings, names: Sequence[str]) -> Mapping[str, Effect]:
    """For each column that the conditions move, an effect that adds or one that multiplies: the better."""
    if not settings.acting.any():
        return {}
    levels = settings.scaled(fleet.table(settings.columns))
    terms = settings.terms(levels)
    rows = fleet.table(names)
    is_positive = rows.min(axis=0) > 0
    logs = np.log(np.where(is_positive, rows, 1.0))
    quick_terms, quick = fleet.without_wear(terms), fleet.without_wear(np.hstack([rows, logs]))
    weights = np.linalg.lstsq(quick_terms, quick, rcond=1e-4)[0]
    left = np.mean((quick - quick_terms @ weights) ** 2, axis=0)
    # The mean effect is none. Every regime's term together, or a spline's first, is a constant.
    weights[slice(None) if settings.regime_reach else 0] -= terms.mean(axis=0) @ weights
    # What each column would gain if one condition were taken to be at its centre.
    errors = {
        name: np.mean(
            ((terms - settings.terms(levels * (np.arange(levels.shape[1]) != k)))[::5] @ weights) ** 2, axis=0
        )
        for k, name in enumerate(settings.columns)
    }
    effects = {}
    for k, name in enumerate(names):
        log = bool(is_positive[k] and left[k + len(names)] * np.exp(2 * logs[:, k].mean()) < left[k])
        best = k + log * len(names)
        if 1.05 * left[best] < np.mean(quick[:, best] ** 2):
            needs = tuple(
                each for each, error in errors.items() if error[best] > left[best] or settings.regime_reach
            )
            effects[name] = Effect(weights=tuple(weights[:, best].tolist()), needs=needs, log=log)
    return effects
