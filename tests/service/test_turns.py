"""The order of a worker's turns, on a simulated clock."""

from collections import deque

import pytest

from pfstream.service.workers.turns import CROWD, Turns


def lags(steady, crowd, filter_s, predict_s, seconds=20):
    """Each asset's lags. All send a sample a second, and each of the crowd predicts at its second."""
    count, turns, now = steady + crowd, Turns(), 0.0
    phases = [asset * 0.618 % 1 for asset in range(count)]
    due = deque(sorted((k + phases[asset], asset) for asset in range(count) for k in range(seconds)))
    inboxes, found = [deque() for _ in phases], [[] for _ in phases]

    def catch_up(asset):
        nonlocal now
        while inboxes[asset]:
            now += filter_s
            if asset >= steady and len(found[asset]) == 1:
                return turns.add_to_predict(asset, now, now - inboxes[asset][0])
            found[asset].append(now - inboxes[asset].popleft())

    while due or turns:
        now = now if turns else max(now, due[0][0])
        while due and due[0][0] <= now:
            when, asset = due.popleft()
            if not inboxes[asset]:
                turns.add_to_filter(asset, now)
            inboxes[asset].append(when)
        if (asset := turns.take_to_predict(now)) is not None:
            now, turns.prediction_seconds = now + predict_s, predict_s
            found[asset].append(now - inboxes[asset].popleft())
        for each in turns.take_to_filter(16) if asset is None else [asset]:
            catch_up(each)
    assert all(len(each) == seconds for each in found)
    return found


def test_a_few_predictions_hardly_delay_the_other_assets():
    assert max(map(max, lags(400, CROWD - 1, 0.001, 0.02)[:400])) < 0.05


def test_fewer_samples_are_late_because_filter_steps_lend_a_crowd_their_spare_time(monkeypatch):
    def late():
        return sum(lag > 1 for each in lags(440, 60, 0.001, 0.02) for lag in each)

    with_lending = late()
    monkeypatch.setattr("pfstream.service.workers.turns.SPARE_SECONDS", 0.0)
    assert with_lending < 0.7 * late()


def test_a_crowd_that_cannot_be_in_time_makes_nobody_else_late():
    found = lags(400, 100, 0.001, 0.05)
    assert max(map(max, found[400:])) > 3
    assert max(map(max, found[:400])) < 0.6


def test_predictions_go_on_while_filter_steps_are_more_than_there_is_time_for():
    assert max(each[1] for each in lags(1500, 5, 0.001, 0.02, seconds=8)[1500:]) < 3


def test_slow_predictions_leave_time_for_filter_steps():
    assert max(map(max, lags(100, 20, 0.001, 0.3)[:100])) < 1


@pytest.mark.parametrize(("busy_for", "first"), [(0.0, "fresh"), (0.2, "late")])
def test_a_late_prediction_yields_to_one_that_can_be_in_time_but_not_for_long(busy_for, first):
    turns = Turns()
    turns.add_to_predict("late", 0.0, age=5.0)
    turns.add_to_predict("fresh", 0.0, age=0.1)
    assert turns.take_to_predict(busy_for) == first
