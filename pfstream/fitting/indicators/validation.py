"""Score ways of learning from a fleet on units that they have not seen, beside the fleet's age alone."""

import math
from collections.abc import Callable, Mapping, Sequence
from statistics import NormalDist

import numpy as np

from pfstream.errors import InputError
from pfstream.evaluation.record import CHECKPOINTS
from pfstream.evaluation.scoring import Scores, mean_scores, quick_score, score_answers
from pfstream.evaluation.truth import Truth
from pfstream.fitting.fleet.curves import USUAL_LOG_LIFE_SD
from pfstream.fitting.indicators.learnt import Learnt
from pfstream.fitting.outcome import Life
from pfstream.fitting.zone import fit_zone
from pfstream.model import build_model
from pfstream.prognosis.distribution import TAIL
from pfstream.settings import merge

Route = Callable[[Sequence[Life]], Learnt]

AGE = "age alone"
# These bound the work, so that it takes seconds. Each fold scores at least one unit.
FOLDS, MOST_UNITS, MOST_ROWS = 4, 24, 5000
QUICK = {"prediction": {"paths": 100, "steps": 20}, "filter": {"particles": 400}}


def cross_validate(
    routes: Mapping[str, Route], lives: Sequence[Life], report: Callable[[float], None]
) -> dict[str, Scores]:
    """The mean scores of each route that can be learnt in every fold, and of `AGE`."""
    failed = [life for life in lives if life.failed]
    rows = float(np.mean([len(life.run.t) for life in failed]))
    folds, each = min(FOLDS, len(failed)), max(int(min(MOST_UNITS, MOST_ROWS / rows)) // FOLDS, 1)
    scores: dict[str, list[Scores]] = {name: [] for name in (*routes, AGE)}
    for fold in range(folds):
        report(fold / folds)
        left_out = failed[fold::folds]
        others = [life for life in lives if not any(life is out for out in left_out)]
        truths = [Truth(life.run, life.last_t, True, life.why) for life in left_out]
        truths = truths[:: max(len(truths) // each, 1)][:each]
        scores[AGE] += [_by_age(others, truth) for truth in truths]
        for name in [name for name in routes if name in scores]:
            try:
                model = build_model(merge(routes[name](others).model, QUICK), name)
            except InputError:
                del scores[name]
            else:
                scores[name] += [quick_score(model, truth) for truth in truths]
    return {name: mean_scores(each) for name, each in scores.items()}


def _by_age(lives: Sequence[Life], truth: Truth) -> Scores:
    """The score of a lognormal life, given only that the unit has lasted so long."""
    logs = np.log([np.ptp(life.run.t) for life in lives])
    failed = np.array([life.failed for life in lives])
    zone = fit_zone(-logs[failed], USUAL_LOG_LIFE_SD, -logs[~failed])
    life, answers = NormalDist(-zone["unit_shift"], zone["unit_sd"]), []
    for age in (share * truth.life for share in CHECKPOINTS):
        gone = min(life.cdf(math.log(age)), 1 - 1e-9)
        ends = [math.exp(life.inv_cdf(gone + (1 - gone) * level)) for level in (TAIL, 0.5, 1 - TAIL)]
        answers.append([truth.start + age, *(max(end - age, 0.0) for end in ends)])
    return score_answers(answers, truth)
