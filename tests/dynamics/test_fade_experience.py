import numpy as np
import pytest
from scipy import stats

from pfstream import Sample
from pfstream.dynamics.fade.experience import (
    Experience,
    ExperiencePreprocessor,
    traits,
    unit_traits,
    usual_distance,
)
from pfstream.prognosis.distribution import EventTime


def curve(life, knee=6.0):
    ages = np.arange(float(life))
    return ages, 1.0 - 0.05 * ages / life - 0.15 * np.expm1(knee * ages / life) / np.expm1(knee)


FLEET = Experience(
    weight=0.6, least_start=0.97, traits=[unit_traits(*curve(life), 0.8) for life in range(300, 1300, 70)]
)


def opinion(ages, readings):
    preprocessor = ExperiencePreprocessor(FLEET, 0.8)
    return [preprocessor.read(Sample(t, {"value": x}), 1.0) for t, x in zip(ages, readings, strict=True)][
        -1
    ].fleet_opinion


@pytest.mark.parametrize(("life", "age"), [(450, 150), (1000, 600), (1000, 900)])
def test_the_fleet_knows_the_life_of_a_cell_like_its_own(life, age):
    ages, readings = curve(life)
    assert opinion(ages[:age], readings[:age]).median == pytest.approx(life - age, rel=0.1)


def test_it_has_no_opinion_of_a_cell_that_is_first_seen_worn():
    ages, readings = curve(800)
    assert opinion(ages[600:700], readings[600:700]) is None


def test_a_cell_unlike_the_fleet_is_doubted():
    fleet = FLEET.model_copy(update={"usual_distance": usual_distance(FLEET.traits)})
    alike, unlike = (traits(*(column[:240] for column in curve(800, knee)), 0.8) for knee in (6.0, 1.0))
    assert fleet.doubt(alike) == FLEET.doubt(unlike) == 0
    assert fleet.doubt(unlike) > 0.3


def test_the_fleet_counts_for_less_once_a_cell_has_shown_its_own_fade():
    fleet = FLEET.model_copy(update={"usual_distance": usual_distance(FLEET.traits)})

    def seen_at(age, knee):
        return traits(*(column[:age] for column in curve(800, knee)), 0.8)

    assert 0 < fleet.doubt(seen_at(720, 1.0)) < 0.1 * fleet.doubt(seen_at(240, 1.0))
    assert fleet.expect(seen_at(760, 6.0))[2] < 0.6 * fleet.expect(seen_at(240, 6.0))[2]


def test_the_regression_is_less_sure_beyond_the_edge_of_the_fleet():
    rng = np.random.default_rng(0)
    cells = [unit_traits(*curve(rng.integers(500, 900), rng.uniform(5, 7)), 0.8) for _ in range(20)]
    fleet = Experience(weight=0.6, least_start=0.97, traits=cells, usual_distance=usual_distance(cells))
    ages, readings = (column[:350] for column in curve(700))
    # No cell of the fleet had an early drop. The age and the latest slope, and so the neighbours, stay.
    dropped = readings - 0.02 * (ages > 50)
    inside, outside = (fleet.expect(traits(ages, each, 0.8))[1] for each in (readings, dropped))
    assert outside > 1.5 * inside


def test_a_blend_of_two_lognormals_is_the_lognormal_between_them():
    times = np.linspace(0, 2000, 4001)
    blend = EventTime(times, stats.lognorm(0.1, scale=100).cdf(times)).blended(400, 0.3, 0.5).remaining(0)
    expected = stats.lognorm(0.2, scale=200).ppf([0.025, 0.5, 0.975])
    assert [blend.low, blend.median, blend.high] == pytest.approx(expected, rel=0.005)
