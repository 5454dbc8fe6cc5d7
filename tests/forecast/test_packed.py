"""Packed numbers come back to the last bit, from less memory."""

import pickle
from copy import deepcopy

import numpy as np
import pytest

from pfstream.forecast.packed import CHUNK, Columns, Packed
from pfstream.weighted import shortened


@pytest.mark.parametrize("odd", [0.0, -0.0, np.inf, np.nan, 1e300, 5e-324, 0.1])
def test_a_packed_array_keeps_every_bit(odd):
    values = shortened(np.random.default_rng(0).normal(size=(3, 4, 5)), 13).T
    values[1, 2, 0] = odd
    packed = Packed(values)
    packed.pack()
    assert packed.read().astype(np.float64).tobytes() == values.tobytes()


@pytest.mark.parametrize("given", [0, 5, CHUNK, CHUNK + 9])
def test_columns_agree_with_a_plain_array_as_they_grow_and_wrap_round(given):
    rng, ring = np.random.default_rng(given), 2 * CHUNK + 50
    plain = rng.normal(size=(2, ring))
    columns = Columns(plain[:, :given])
    for count in range(given, 3 * ring):
        plain[:, count % ring] = column = shortened(rng.normal(size=2), 13 if count < ring else 53).tolist()
        columns.put(count % ring, column)
        first, end = sorted(rng.integers(0, len(columns) + 1, 2).tolist())
        assert len(columns) == min(count + 1, ring)
        assert np.array_equal(columns.read(first, end), plain[:, first:end])
    assert np.array_equal(deepcopy(columns).read(), plain)


def test_a_long_table_of_short_numbers_takes_under_a_third_of_its_size():
    loads = shortened(np.random.default_rng(0).uniform(2, 18, (3, 16 * CHUNK)), 13)
    columns = Columns(loads)
    columns.put(len(columns), [1.0, 1.0, 1.0])
    assert len(pickle.dumps(columns)) < loads.nbytes / 3
