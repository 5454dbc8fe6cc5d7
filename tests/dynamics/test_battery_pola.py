import numpy as np
import pytest

from pfstream import Sample, Tracker, load_model
from pfstream.dynamics import Inputs, Load

PACK = load_model("ebike-paper").dynamics
NO_NOISE = np.zeros((2, 1))


def test_open_circuit_voltage_has_the_papers_values():
    assert PACK.open_circuit(np.array([1.0, 0.5, 0.1])) == pytest.approx([41.405, 37.200, 34.706], abs=6e-4)


def test_five_and_twenty_amps_in_turn_last_as_long_as_in_progpy():
    x, t = np.array([[0.95], [0.26]]), 0
    while x[0, 0] > 0.05:
        x = PACK.advance(x, Inputs({"current": (5.0, 20.0)[t // 60 % 2]}), 1.0, NO_NOISE)
        t += 1
    assert t == pytest.approx(2833, abs=1)


def test_long_steps_drain_as_much_as_short_ones():
    short = long = np.array([[0.95], [0.26]])
    for t in range(2400):
        short = PACK.advance(short, Inputs({"current": (5.0, 20.0)[t // 60 % 2]}), 1.0, NO_NOISE)
    for _ in range(20):
        long, _ = PACK.leap(
            long, Inputs(), {"current": Load(*np.array([[12.5], [7.5], [20.0]]))}, 120.0, NO_NOISE
        )
    assert long[0, 0] == pytest.approx(short[0, 0], abs=5e-4)


def test_the_first_voltage_gives_the_soc_even_under_load():
    step = Tracker(load_model("ebike-paper")).step(Sample(0.0, {"current": 10.0, "voltage": 37.2 - 2.6}))
    assert step.estimate["soc"].mean == pytest.approx(0.5, abs=0.01)
