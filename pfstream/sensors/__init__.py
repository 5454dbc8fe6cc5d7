"""Judges each sample's readings before a filter sees them, and sets aside those of a faulty sensor.

`check` is the stage itself: it keeps the list of faults, and finds dead channels and loose temperature probes
for every kind. `channel` is what one sensor's own past shows. `battery` holds a current and a voltage against
each other, and `wear` judges the sensors of a kind that wears, each first alone in `sensor`. It is all plain
Python on a few numbers, because it runs on every sample.
"""

from pfstream.dynamics.battery.model import Battery
from pfstream.dynamics.battery.pola import BatteryPola
from pfstream.dynamics.observation import Preprocessor
from pfstream.indicators.preprocessor import IndicatorPreprocessor
from pfstream.model import Model
from pfstream.sensors.battery.cell import Cell
from pfstream.sensors.battery.check import BatteryCheck
from pfstream.sensors.check import SensorCheck
from pfstream.sensors.wear import WearCheck


def sensor_check(model: Model, preprocessor: Preprocessor | None = None) -> SensorCheck:
    dynamics, hazard = model.dynamics, model.settings.hazard
    if isinstance(dynamics, Battery | BatteryPola):
        cell = Cell.of(dynamics)
        return BatteryCheck(cell, hazard.threshold if hazard.on == dynamics.measurement else cell.ocv[0])
    return WearCheck(
        model, preprocessor.contradicted if isinstance(preprocessor, IndicatorPreprocessor) else None
    )
