import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pfstream.errors import SampleRefused
from pfstream.ingest.live.payloads import (
    Fields,
    read_command,
    read_sample,
    require_object,
    split_records,
    write_samples,
)
from pfstream.sample import Sample

BATTERY = Fields("voltage", ["current"], "s")
ARRIVED = 7200.0


def read(payload: str | bytes, fields: Fields = BATTERY) -> list[Sample]:
    records = split_records(payload.encode() if isinstance(payload, str) else payload)
    return [read_sample(require_object(record), fields, ARRIVED) for record in records]


@pytest.mark.parametrize("speed", ['"no fix"', "[1]", "true", "1e999", "null"])
def test_a_bad_speed_is_only_a_missing_speed(speed):
    fields = Fields("voltage", ["current", "speed_kmh", "distance_km"], "s")
    (sample,) = read(
        f'{{"t": 1, "current": 7, "voltage": 39, "speed_kmh": {speed}, "distance_km": 2}}', fields
    )
    expected = {"current": 7, "voltage": 39, "speed_kmh": math.nan, "distance_km": 2}
    assert sample.values == pytest.approx(expected, nan_ok=True)


def test_unknown_fields_are_ignored_whatever_they_hold():
    assert read('{"t": 12, "current": 7.3, "voltage": 39.1, "gps": {"fix": "none"}}') == [
        Sample(12.0, {"current": 7.3, "voltage": 39.1})
    ]


@pytest.mark.parametrize("blank", ["null", "NaN", '""', '"NaN"'])
def test_a_blank_measurement_becomes_nan(blank):
    (sample,) = read(f'{{"t": 1, "current": 2, "voltage": {blank}}}')
    assert math.isnan(sample.values["voltage"])


@pytest.mark.parametrize(
    ("t", "hours"),
    [
        (None, 2),
        (41, 41),
        ("1970-01-02T00:00:00Z", 24),
        ("1970-01-02T00:00:00+02:00", 22),
        ("1970-01-02", 24),
    ],
)
def test_time_comes_out_in_the_models_unit(t, hours):
    assert read(json.dumps({"t": t, "value": 1}), Fields("value", [], "h"))[0].t == hours


def test_a_model_that_counts_cycles_cannot_use_the_clock():
    with pytest.raises(SampleRefused, match="counts cycles"):
        read('{"value": 1}', Fields("value", [], "cycle"))


@pytest.mark.parametrize(
    ("payload", "reason", "words"),
    [
        pytest.param("", "malformed", "not JSON", id="empty"),
        pytest.param("[" * 100_000, "malformed", "nested", id="deep"),
        (b'{"t": "\xff"}', "malformed", "UTF-8"),
        ("39.1", "malformed", "not a JSON object"),
        ("{}", "missing_input", "current and voltage"),
        ('{"t": 1, "value": 2}', "missing_input", "current and voltage"),
        ('{"t": 1, "current": 1, "voltage": "high"}', "malformed", "voltage is not a number"),
        ('{"t": 1, "current": true}', "malformed", "current is not a number"),
        ('{"t": "noon", "current": 1}', "malformed", "ISO 8601"),
        ('{"t": "20240101", "current": 1}', "malformed", "without quotes"),
    ],
)
def test_a_bad_sample_is_refused_with_its_cause(payload, reason, words):
    with pytest.raises(SampleRefused, match=words) as refusal:
        read(payload)
    assert refusal.value.reason == reason


@pytest.mark.parametrize("payload", [b"reset", b'"reset"', b'{"command": "restart"}'])
def test_an_unknown_command_is_refused(payload):
    assert read_command(b'{"command": "reset"}') == "reset"
    assert read_command(b'{"command": "reset", "id": 7, "distance_km": 1}') == "reset"
    with pytest.raises(SampleRefused):
        read_command(payload)


finite = st.floats(allow_nan=False, allow_infinity=False)


@settings(derandomize=True, deadline=None, max_examples=50)
@given(st.lists(st.builds(Sample, finite, st.fixed_dictionaries({"current": finite, "voltage": finite}))))
def test_written_samples_are_read_back_exactly(samples):
    assert read(write_samples(samples)) == samples


def test_a_nan_measurement_is_written_as_null():
    assert write_samples([Sample(1.0, {"value": math.nan})]) == '{"t":1.0,"value":null}'
