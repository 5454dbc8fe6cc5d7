"""A fleet's tables of curves: few stay whole, and no value shows it."""

import tracemalloc

import numpy as np
import pytest

from pfstream import load_model
from pfstream.dynamics.battery.table import HIGHEST_SOC, LOWEST_SOC, MOST_WHOLE, SIZE, CurveTable

CURVES = load_model("ebike").dynamics.exact_curves
STEP = (HIGHEST_SOC - LOWEST_SOC) / SIZE


def crowd_out():
    for _ in range(MOST_WHOLE):
        CurveTable().look_up(CURVES, 0, np.linspace(0, 1, 9))


@pytest.mark.parametrize("rows", [4, slice(5)])
@pytest.mark.parametrize("shape", [(), (0,), (1,), (2, 2), (50,), (3, 20)])
def test_a_value_is_that_of_its_step_whatever_was_looked_up_before(rows, shape):
    rng, table = np.random.default_rng(0), CurveTable()
    whole = CURVES(LOWEST_SOC + (np.arange(SIZE) + 0.5) * STEP)[rows]
    for centre, reach in (2000, 30), (2010, 30), (2100, 30), (2000, 2000), (0, 40), (SIZE, 40), (-900, 5):
        table.look_up(CURVES, 0, LOWEST_SOC + STEP * rng.uniform(centre - reach, centre + reach, 20))
        crowd_out()
        for shift in 0, 60, -200:
            places = np.asarray(rng.integers(centre + shift - reach, centre + shift + reach, shape))
            found = table.look_up(CURVES, rows, np.asarray(LOWEST_SOC + (places + 0.5) * STEP))
            assert np.array_equal(found, whole[..., places.clip(0, SIZE - 1)])


def test_a_fleet_keeps_a_small_part_of_each_table_and_seldom_makes_one_again():
    made, tables = [], [CurveTable() for _ in range(100)]

    def curves(soc):
        made.append(len(soc))
        return CURVES(soc)

    tracemalloc.start()
    for second in range(30):
        for table in tables:
            table.look_up(curves, slice(None), np.linspace(0.58, 0.62, 250) - second / 3600)
            table.look_up(curves, 1, np.array([0.2]))
    crowd_out()
    held = tracemalloc.get_traced_memory()[0] - MOST_WHOLE * 6 * SIZE * 8
    tracemalloc.stop()
    assert made.count(SIZE) == len(tables)
    assert held / len(tables) < 20_000
