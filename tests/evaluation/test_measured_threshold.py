"""Which models' thresholds can be looked for in a log."""

import pytest

from pfstream import load_model
from pfstream.evaluation.truth import measured_threshold


@pytest.mark.parametrize(
    ("name", "is_measured"),
    [
        ("linear", True),
        ("crack", True),
        ("crack-ultrasonic", False),
        ("fuel-cell", False),
        ("ebike-paper", False),
    ],
)
def test_a_threshold_counts_if_the_sensor_reads_that_quantity(name, is_measured):
    model = load_model(name)
    assert measured_threshold(model) == (model.settings.hazard.threshold if is_measured else None)
