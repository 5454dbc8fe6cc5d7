"""`Tracker.step` takes a row as Python's libraries give it."""

import json
import math

import numpy as np
import pandas as pd
import polars as pl
import pytest

from pfstream import InputError, Sample, SampleRefused, Tracker, load_model
from pfstream.ingest.rows import RowReader

PACK = load_model("ebike", {"filter.particles": 50, "prediction.paths": 20, "update.warmup_samples": 2})
WEAR = load_model("linear", {"filter.particles": 50, "prediction.paths": 20})
PLAIN = [
    Sample(60.0 * k, {"current": 7.5, "voltage": volts})
    for k, volts in enumerate((39.1, math.nan, 38.9, 38.8))
]
FRAME = pd.DataFrame({"time_s": [0, 60, 120, 180], "current_a": 7.5, "voltage_v": [39.1, None, 38.9, 38.8]})
# A date counts from 1970, so these are the same times.
DATED = FRAME.drop(columns="time_s").set_axis(pd.to_datetime(FRAME["time_s"].array, unit="s"))
MILLI = pd.DataFrame(
    {"Time (ms)": FRAME["time_s"] * 1000, "I (mA)": 7500, "U (mV)": [39100, None, 38900, 38800]}
)

ROWS = {
    "iloc": [FRAME.iloc[k] for k in range(4)],
    "one-row frames": [FRAME[k : k + 1] for k in range(4)],
    "itertuples": list(FRAME.itertuples()),
    "pd.NA": [row for _, row in FRAME.convert_dtypes().iterrows()],
    "a DatetimeIndex": [row for _, row in DATED.iterrows()],
    "a DatetimeIndex in tuples": list(DATED.itertuples()),
    "Timestamps": DATED.reset_index(names="timestamp").to_dict("records"),
    "other units": MILLI.to_dict("records"),
    "Polars, with None": list(pl.from_pandas(FRAME).iter_rows(named=True)),
    "one-row Polars frames": [pl.from_pandas(FRAME)[k] for k in range(4)],
    "NumPy scalars": [
        Sample(np.int64(each.t), {name: np.float32(x) for name, x in each.values.items()}) for each in PLAIN
    ],
    "a Sample with a log's titles": [Sample(t, row.to_dict()) for t, row in DATED.iterrows()],
    "a Sample with a Timedelta and None": [
        Sample(pd.Timedelta(seconds=t), {"current": amps, "voltage": volts})
        for t, amps, volts in pl.from_pandas(FRAME).iter_rows()
    ],
}


def published(rows, model=PACK):
    tracker = Tracker(model, seed=1)
    return json.loads(json.dumps([tracker.step(row).messages() for row in rows], allow_nan=False))


@pytest.mark.parametrize("form", ROWS)
def test_a_row_gives_the_messages_of_a_plain_sample(form):
    assert published(ROWS[form]) == published(PLAIN)


def test_a_plain_sample_is_not_copied():
    assert RowReader(PACK.fields, PACK.inputs).read(PLAIN[0]) is PLAIN[0]


def test_a_rows_value_time_and_speed_are_found_and_converted():
    step = Tracker(WEAR).step({"time_min": 90, "crack_mm": 0.1})
    assert (step.t, step.reading) == (1.5, 0.1)
    sample = RowReader(PACK.fields, PACK.inputs).read({"t": 0, "current": 1, "voltage": 40, "speed_mph": 10})
    assert sample.values["speed_kmh"] == pytest.approx(16.09344)


def test_a_row_follows_the_models_table_of_units():
    model = load_model(
        PACK, {"samples": {"time_unit": "ms", "current_unit": "mA", "sign": "discharge-negative"}}
    )
    rows = [{"t": 1000 * each.t, "current": -7500, "voltage": each.values["voltage"]} for each in PLAIN]
    assert published(rows, model) == published(PLAIN, model)


def test_a_sample_with_only_an_unknown_key_is_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="no value, and the model does not read ambient") as caught:
        step = Tracker(WEAR).step(Sample(0.0, {"ambient": 20.0}))
    assert math.isnan(step.reading) and caught[0].filename == __file__


@pytest.mark.parametrize(
    ("row", "error", "said"),
    [
        (Sample(None, {"value": 0.1}), SampleRefused, "the time is missing"),
        ({"t": pd.NaT, "value": 0.1}, SampleRefused, "the time is missing"),
        ({"t": 0, "value": [1, 2]}, SampleRefused, "value is not a number"),
        ({"value": 0.1}, InputError, "the row has no time"),
        ({"cycle": 3, "value": 0.1}, InputError, "counts cycles"),
        ({"t": 0, "a1": 0.1, "a2": 0.2}, InputError, "value could be a1 or a2"),
        (FRAME, InputError, "give a whole table to pfstream.track"),
        ((0, 0.1), InputError, "a tuple is not a sample"),
    ],
)
def test_an_unusable_row_says_why(row, error, said):
    with pytest.raises(error, match=said):
        Tracker(WEAR).step(row)


def test_a_step_its_tracker_and_its_model_each_print_on_one_line():
    tracker = Tracker(PACK)
    step = [tracker.step(sample) for sample in PLAIN][-1]
    assert step.remaining and "remaining" in repr(step)
    assert all(len(repr(each)) < 200 and "\n" not in repr(each) for each in (step, tracker, PACK))
