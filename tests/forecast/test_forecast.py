from itertools import islice

import numpy as np
import pytest

from pfstream.forecast import FORECASTERS, ForecastSettings, Stage
from pfstream.forecast.history import BINS, History
from pfstream.forecast.markov import Chain
from pfstream.forecast.packed import Columns


def history_of(loads, dt=1.0, **options):
    history = History(**options)
    for load in loads:
        history.add(load, dt)
    return history


def forecast(method, loads, stage=Stage(20.0, 100), paths=400):  # noqa: B008
    forecaster = FORECASTERS[method](history_of(loads), ForecastSettings())
    future = forecaster.draw([stage], paths, np.random.default_rng(0))
    return np.array([load.mean for load in islice(future, stage.steps)])


@pytest.mark.parametrize("odd", [0.1, 1e300, 1e-300])
def test_a_number_that_single_precision_would_change_is_kept_exactly(odd):
    table = Columns(np.array([[1.0, 2.0], [3.0, 4.0]]))
    table.put(2, (5.0, odd))
    table.put(0, (6.0, 7.0))
    assert table.read().tolist() == Columns(table.read()).read().tolist() == [[6, 2, 5], [7, 4, odd]]


def bursts(count=3000):
    """Mostly light, with short heavy bursts and some regeneration."""
    return np.repeat(
        np.random.default_rng(1).choice([-8.0, 3.0, 5.0, 30.0], count // 5, p=[0.1, 0.5, 0.3, 0.1]), 5
    )


def test_constant_is_the_mean_of_the_last_thirty_samples():
    assert forecast("constant", np.arange(100.0)) == pytest.approx(84.5)


def test_markov_keeps_the_mean_load_and_gives_each_path_its_own():
    means = forecast("markov", bursts())
    assert means.mean() == pytest.approx(bursts().mean(), rel=0.02)
    assert len(np.unique(means.sum(axis=0))) == 400


def test_markov_doubts_the_mean_of_a_short_past():
    spread = {count: forecast("markov", bursts(count)).mean(axis=0).std() for count in (200, 3000)}
    assert spread[200] > 2 * spread[3000]


def test_the_papers_chain_moves_between_each_windows_extremes():
    loads = np.tile(np.repeat([2.0, 3.0, 3.0, 10.0], 5), 30)
    means = forecast("markov-paper", loads, Stage(1.0, 600))
    assert set(np.unique(means.round(6))) == {2.0, 10.0}
    # In each window: 3 rises from 45 low samples, and 2 falls from the 14 high ones that have a successor.
    rise, fall = 3 / 45, 2 / 14
    assert (means[100:] > 6).mean() == pytest.approx(rise / (rise + fall), abs=0.01)


def test_a_long_step_of_a_chain_matches_walking_it_tick_by_tick():
    levels, transitions = np.array([1.0, 4.0, 9.0]), np.array([[0.9, 0.1, 0], [0.1, 0.7, 0.2], [0.3, 0, 0.7]])
    rng = np.random.default_rng(0)
    state, total = np.zeros(40_000, dtype=int), 0.0
    for _ in range(120):
        state = (transitions.cumsum(axis=1)[state, :-1] < rng.random((len(state), 1))).sum(axis=1)
        total += levels[state] / 120
    (means,) = Chain(levels, transitions, 1.0).walk(0, [Stage(40.0, 3)], 40_000, rng)
    assert means.mean() == pytest.approx(total.mean(), rel=0.01)
    assert means.mean(axis=0).std() == pytest.approx(total.std(), rel=0.02)


def test_history_weighs_uneven_samples_by_time_and_keeps_peaks_in_bounded_memory():
    history = History()
    for _ in range(2000):
        history.add(10.0, 0.5)
        history.add(2.0, 7.5)
    past = history.past()
    assert len(past.mean) <= BINS and past.span + past.lag == pytest.approx(16_000)
    assert [column[0] for column in past.overall()] == pytest.approx([2.5, np.sqrt(3.75), 10.0])


def test_history_forgets_what_is_older_than_its_memory():
    past = history_of([9.0] * 500 + [1.0] * 1000, dt=10.0, memory=8000.0).past()
    assert past.mean.max() == 1.0
