"""Times and large numbers are printed as a person would say them."""

import doctest
import math
import re

import numpy as np
import pytest

from pfstream import words
from pfstream.reports.chart import Chart


def test_the_examples_hold():
    failed, attempted = doctest.testmod(words)
    assert attempted and not failed


@pytest.mark.parametrize(
    ("seconds", "said"),
    [(0.25, "0.25 s"), (119.96, "120 s"), (600, "10 min"), (3599, "1 h"), (7199, "2 h"), (1e8, "3.17 years")],
)
def test_a_duration_rounds_into_the_next_unit(seconds, said):
    assert words.duration(seconds) == said


@pytest.mark.parametrize("unit", ["s", "h", "cycle"])
@pytest.mark.parametrize("say", [words.duration, words.exact_duration, words.moment, words.exact_moment])
def test_no_time_has_an_exponent_and_none_raises(say, unit):
    times = [sign * x * 10.0**power for sign in (1, -1) for x in (1, 1.97, 9.99999999) for power in range(14)]
    assert [text for t in times if re.search(r"e[+-]", text := say(t, unit))] == []
    assert all(say(t, unit) for t in (0, 1e300, math.inf, -math.inf, math.nan))


@pytest.mark.parametrize(
    ("start", "end", "title"),
    [
        (0, 200, "time (s)"),
        (0, 2e6, "time (days)"),
        (1.8e9, 1.8e9 + 3000, "time (min), from 2027-01-15 08:00"),
    ],
)
def test_an_axis_of_seconds_takes_a_unit_that_suits_it(start, end, title):
    chart = Chart("Wear", "time (s)", "wear")
    chart.draw("line", "", "blue", np.linspace(start, end, 3), [0, 0.5, 1])
    chart.level("threshold", 1)
    html = chart.html()
    assert f">{title}" in html and "×" not in html
    assert re.search(r'd="M0 \d+ 500 \d+ 1000 \d+', html)
