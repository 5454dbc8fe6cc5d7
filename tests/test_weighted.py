import numpy as np
import pytest
from scipy import stats

from pfstream.weighted import sorted_summaries, summaries

either = pytest.mark.parametrize("summarise", [summaries, sorted_summaries])


@either
def test_summaries_of_a_weighted_grid_are_the_distributions(summarise):
    grid = np.linspace(1e-4, 12, 20_000)
    weights = stats.gamma(2).pdf(grid) / stats.gamma(2).pdf(grid).sum()
    ((mean, sd, *interval),) = summarise(grid[None], weights, 0.025)
    assert (mean, sd) == pytest.approx((2, 2**0.5), abs=0.01)
    assert interval == pytest.approx(stats.gamma(2).ppf([0.025, 0.975]), abs=0.01)


def test_each_row_has_its_own_weighted_interval():
    rng = np.random.default_rng(0)
    rows, weights = rng.normal(size=(4, 250)) * [[1], [50], [0.1], [7]], rng.dirichlet(np.ones(250))
    expected = [np.quantile(row, [0.025, 0.975], weights=weights, method="inverted_cdf") for row in rows]
    assert np.array_equal(np.array(sorted_summaries(rows, weights, 0.025))[:, 2:], expected)


@either
def test_an_outlier_does_not_blur_the_interval_and_a_constant_has_none(summarise):
    normal = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)
    rows = np.array([np.append(normal[:-1], 1e12), np.full(1000, 3.0)])
    wild, constant = summarise(rows, np.full(1000, 1e-3), 0.025)
    assert wild[2:] == pytest.approx([-1.96, 1.96], abs=0.01)
    assert constant == pytest.approx([3, 0, 3, 3], abs=1e-9)
