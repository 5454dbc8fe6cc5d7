import json
import math

import numpy as np
import pytest

from pfstream.dynamics.observation import Usage
from pfstream.state import copied
from pfstream.tracker.results import encode


@pytest.mark.parametrize("asset", ["bike7", "vélo", "\ud800", "NaN", 'a"\n\\'])
def test_a_message_is_one_line_of_ascii_that_reads_back_exactly(asset):
    rng = np.random.default_rng(0)
    numbers = [*(rng.standard_normal(200) * 10.0 ** rng.integers(-300, 300, 200)).tolist(), np.float64(0.1)]
    message = {"asset": asset, "numbers": numbers, "t": 12.0, "samples": 3, "match": None}
    text = encode(message)
    assert text.isascii() and "\n" not in text and '"t":12.0,"samples":3' in text
    assert json.loads(text) == message


@pytest.mark.parametrize("number", [math.nan, math.inf, -math.inf])
def test_a_number_that_json_lacks_is_refused(number):
    with pytest.raises(ValueError, match="JSON"):
        encode({"estimate": {"mean": number}})


def test_a_copied_state_shares_nothing_that_can_change():
    state = {"paused": [Usage(1.0, {"current": 2.0})], "rows": ([1.0], np.zeros(2))}
    copy = copied(state)
    state["paused"][0].loads["current"] = state["rows"][0][0] = state["rows"][1][0] = 9.0
    assert copy["paused"][0].loads == {"current": 2.0}
    assert (copy["rows"][0], copy["rows"][1].tolist()) == ([1.0], [0.0, 0.0])
