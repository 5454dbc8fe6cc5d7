"""How the voltage has answered the current, while both sensors worked."""

import math
from dataclasses import dataclass

from pfstream.sensors.battery.cell import Cell
from pfstream.sensors.channel import Channel

# A step of current is this C-rate or more. This many of them show the resistance.
STEP_C, FEWEST_STEPS = 0.1, 8
# The voltage surely answers a step with this share of the resistance: the model's, and then the one seen.
SURE_OF_MODEL, SURE_OF_SEEN = 0.3, 0.6
# A move of the voltage is plain at this many times its noise or its resolution.
NOISES, RESOLUTIONS = 6.0, 3.0
# A current and a voltage may be read this many samples apart, and a logger may hold a reading for this long.
SKEW, SHORTEST_HOLD_S = 3, 20.0
# One reading is frozen when the other has swung this many times.
SWINGS = 4
# The voltage sags by the current of about this long.
SAGGING_S = 60.0


@dataclass(slots=True)
class Response:
    resistance: float
    steps: int = 0
    noise: float = 0.0
    """The usual change of the voltage under a steady current."""
    steady_samples: int = 0
    highest_current: float = 0.0
    slow_current: float = 0.0
    usual_current: float = 0.0
    """The mean size of the current under load."""
    current: float = math.nan
    voltage: float = math.nan
    """With `current`, the last pair that was trusted."""
    earlier_voltage: float = math.nan
    loaded_samples: int = 0

    def add(self, cell: Cell, current: float, voltage: float, dt: float) -> None:
        """The voltage is NaN if there is none to trust."""
        if (size := abs(current)) > self.highest_current:
            self.highest_current = size
        if not cell.is_zero(current):  # a zero may yet prove to be a dead sensor's
            self.slow_current += dt / (dt + SAGGING_S) * (current - self.slow_current)
        if size > cell.idle_current:
            self.loaded_samples += 1
            self.usual_current += (0.01 if self.usual_current else 1.0) * (size - self.usual_current)
        if math.isnan(voltage):
            return
        step, move = abs(current - self.current) / cell.capacity_ah, abs(voltage - self.voltage)
        self.current, self.earlier_voltage, self.voltage = current, self.voltage, voltage
        if step >= STEP_C:
            # A running median, which the first steps move fastest.
            self.steps += 1
            factor = 1 + max(2 / (self.steps + 2), 0.03)
            ohms = self.resistance * (
                factor if move > self.resistance * step * cell.capacity_ah else 1 / factor
            )
            self.resistance = min(max(ohms, 0.01 * cell.resistance), 30 * cell.resistance)
        elif step < 0.2 * STEP_C:
            self.steady_samples += 1
            # The swings under a dead current sensor are not noise, so each counts for little.
            if self.steady_samples > FEWEST_STEPS and move > 3 * self.noise:
                move = min(move, 3 * self.noise + 0.1 * cell.noise)
            self.noise += (move - self.noise) / (self.steady_samples if self.steady_samples < 100 else 100)

    @property
    def sure_resistance(self) -> float:
        return self.resistance * (SURE_OF_SEEN if self.steps >= FEWEST_STEPS else SURE_OF_MODEL)

    def steady_resistance(self, cell: Cell) -> float:
        return cell.steady_resistance * self.resistance / cell.resistance

    def plain_move(self, cell: Cell, volts: Channel) -> float:
        """A change of the voltage that neither noise nor rounding explains or hides."""
        noise = self.noise if self.steady_samples >= FEWEST_STEPS else max(self.noise, cell.noise)
        return max(NOISES * noise, RESOLUTIONS * volts.resolution, cell.noise)


@dataclass(slots=True)
class Swings:
    """Counts the turns of one reading while the other stands still."""

    level: float = math.nan
    count: int = 0
    is_rising: bool = False

    def add(self, reading: float) -> None:
        """The reading has moved plainly away from `level`."""
        self.count += not self.count or (reading > self.level) != self.is_rising
        self.is_rising, self.level = reading > self.level, reading
