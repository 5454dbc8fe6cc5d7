"""The future of all of an asset's loads: a history and a forecaster for each.

Inputs that only speed up wear are forecast as one load, the pace that they give together. That keeps their
correlation, and an uncertainty of a quarter is sensible for a pace, as it is not for a temperature.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from itertools import repeat

import numpy as np
from numpy.random import Generator

from pfstream import draws
from pfstream.dynamics import Dynamics, Load
from pfstream.dynamics.base import PACE
from pfstream.dynamics.battery.model import Battery
from pfstream.dynamics.observation import Inputs, Observation
from pfstream.forecast import FORECASTERS, Forecaster, ForecastSettings, Stage
from pfstream.forecast.focus import Focus
from pfstream.forecast.history import History
from pfstream.forecast.rider import Rider, with_speed
from pfstream.forecast.unseen import greatest_stretch, with_unseen_peaks
from pfstream.state import State, Stateful, Values, get_states, set_states
from pfstream.weighted import Array, Normal

# Two measures of a load are compared over this many blocks of the past, whose scatter gives the noise.
BLOCKS = 8
# The less likely measure is chosen if it is steadier by this much, as twice the log of the odds: 20 to 1.
EVIDENCE = 6.0
# A load with two measures has two histories. Keeping four figures of each, more than a current sensor gives,
# holds a battery's checkpoint under 300 kB.
BITS_OF_TWO_MEASURES = 13
# A battery's waits are set in samples, for about one a second. A slower sample counts once for each span of
# this many seconds, or 75 of them would outlast a discharge. The warm-up still takes this many real ones.
LONGEST_SAMPLE_S, FEWEST_SAMPLES = 10.0, 4
# It takes a minute of work to see that a cut-off was only a surge, so the surge began within about this long.
SURGE_WITHIN_S = 150.0


class LoadForecast(Stateful):
    def __init__(self, dynamics: Dynamics, settings: ForecastSettings) -> None:
        self.method = settings.method
        self._dynamics, self._settings = dynamics, settings
        # An input with a schedule or a usual level keeps its own forecaster.
        given = settings.scheduled_inputs() | set(settings.usual)
        self._paced = [name for name in dynamics.stressors if name not in given]
        loads = dynamics.interchangeable_loads or dynamics.inputs
        is_battery = bool(dynamics.interchangeable_loads)
        bits = BITS_OF_TWO_MEASURES if is_battery else 53
        self._forecasters = {
            name: FORECASTERS[settings.method](
                History(settings.resolution, settings.memory or math.inf, bits), settings, name
            )
            for name in dict.fromkeys(PACE if load in self._paced else load for load in loads)
        }
        self._chosen = list(self._forecasters)
        self._focus = Focus() if is_battery else None
        self.rider = Rider(dynamics.usable_energy_j() / 3600) if isinstance(dynamics, Battery) else None
        self.longest_sample = LONGEST_SAMPLE_S if is_battery else math.inf
        self.unseen_peaks_count = True
        """Whether a peak between two samples could end the discharge."""
        self.samples = 0
        self.elapsed = self._interval = 0.0

    @property
    def basis(self) -> float:
        """The time in use that a prediction's age is measured against: for a battery, the present load's."""
        if not self._focus:
            return self.elapsed
        history, began = self._history(), max(self._focus.run_began, self._focus.level_began)
        return min(history.elapsed - began, history.memory)

    def observe(self, observation: Observation) -> bool:
        """Returns whether the load has stepped."""
        if observation.begins_run:
            if self._focus:
                self._focus.run_began = self._history().elapsed
            if self.rider:
                self.rider.begin_ride()
            for forecaster in self._forecasters.values():
                forecaster.begin_run()
        for usage in observation.usage:
            dt, loads, peaks = usage
            if self.rider:
                self.rider.add(usage)
            self.samples += 1
            self.elapsed += dt
            if self._paced:
                paced = Inputs({name: loads[name] for name in self._paced})
                loads = {**loads, PACE: float(self._dynamics.pace(paced))}
            for name, forecaster in self._forecasters.items():
                forecaster.history.add(loads[name], dt, peaks.get(name))
        if not self._focus:
            return False
        self._interval = observation.interval
        return self._focus.follow(self._history(), self._interval) and not self._settings.scheduled_inputs()

    def forget_surge(self) -> None:
        """A surge tripped the cut-off, and work went on. Unless such surges are usual, expect no more."""
        for forecaster in self._forecasters.values():
            forecaster.history.cap_latest(SURGE_WITHIN_S)

    def is_ready(self, warmup_samples: int, in_use: bool) -> bool:
        """Whether there is enough to forecast from. A parked asset can be given its usual load."""
        has_usual = any(name in self._settings.usual for name in self._forecasters)
        has_waited = self.samples >= FEWEST_SAMPLES and self.elapsed >= warmup_samples * self.longest_sample
        return self.samples >= max(warmup_samples, 1) or has_waited or (has_usual and not in_use)

    def get_state(self) -> State:
        unit, run = get_states(self._parts())
        return State(
            unit | {"samples": self.samples, "elapsed": self.elapsed, "interval": self._interval}, run
        )

    def set_state(self, unit: Values, run: Values) -> None:
        # A new schedule can change which loads are forecast. Their histories must then start together.
        if all(f"{name} history" in unit for name in self._forecasters):
            set_states(self._parts(), unit, run)
            self.samples, self.elapsed = unit["samples"], unit["elapsed"]
            self._interval = unit.get("interval", 0.0)

    def _history(self) -> History:
        """The history in which a battery's steps are sought. Either measure would show them."""
        return next(iter(self._forecasters.values())).history

    def _parts(self) -> dict[str, Stateful]:
        histories = {f"{name} history": each.history for name, each in self._forecasters.items()}
        forecasters = {f"{name} {self.method}": each for name, each in self._forecasters.items()}
        optional = {"focus": self._focus, "rider": self.rider}
        return {**histories, **forecasters, **{name: part for name, part in optional.items() if part}}

    def choose(self) -> None:
        """Where the loads are ways to say the same thing, pick the one to forecast, and from what past."""
        if not (focus := self._focus):
            return
        first, second = sorted(self._forecasters, key=lambda name: name != self._settings.likelier)
        known = self._settings.scheduled_inputs() if self.samples else self._settings.usual
        if given := [name for name in (first, second) if name in known]:
            self._chosen = given[:1]
            return
        histories = [self._forecasters[name].history for name in (second, first)]
        # The drift that tells them apart starts again with each charge. A flat load shows in any past.
        run = [each.past(max(focus.run_began, focus.level_began)).mean for each in histories]
        challenger, favourite = (each.past(focus.level_began).mean for each in histories)
        is_flat = 2 * challenger.std() * abs(favourite.mean()) < favourite.std() * abs(challenger.mean())
        self._chosen = [second if is_flat or is_steadier(*run) else first]
        history = self._forecasters[self._chosen[0]].history
        history.since = focus.since(history)

    def levels(self) -> dict[str, Normal]:
        """What is believed of the loads that a prediction would forecast now."""
        if not self.samples:
            return {}
        self.choose()
        scheduled = self._settings.scheduled_inputs()
        levels = {name: self._forecasters[name].level() for name in self._chosen if name not in scheduled}
        if self.rider and self.rider.has_moved:
            levels["wh_per_km"] = Normal(self.rider.expected_wh_per_km, 0.0)
        return levels

    def in_other_measure(self, levels: Mapping[str, Normal]) -> dict[str, Normal]:
        """A battery's power as a current, or its current as a power."""
        if not (self._focus and self.samples and (volts := self._volts())):
            return {}
        others = {"power": ("current", 1 / volts), "current": ("power", volts)}
        return {
            other: Normal(factor * levels[name].mean, abs(factor) * levels[name].sd)
            for name, (other, factor) in others.items()
            if name in levels
        }

    def typical(self) -> dict[str, Load]:
        if not self.samples:
            return {name: _steady(np.array([self._settings.usual[name].mean])) for name in self._chosen}
        return {name: self._forecasters[name].typical() for name in self._chosen}

    def rehearse(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        """A battery's power as a prediction would draw it now. A draw teaches, so this one is a copy's."""
        copy = deepcopy(self, {id(shared): shared for shared in (self._dynamics, self._settings)})
        copy.choose()
        (name,) = copy._chosen
        volts = 1.0 if name == "power" else self._volts()
        for load in copy._future(copy._forecasters[name], stages, paths, rng):
            yield Load(*(volts * column for column in load))

    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[dict[str, Load]]:
        # Two loads must not share their numbers, or they would rise and fall together.
        rngs = [rng, *(draws.stream(rng, name) for name in self._chosen[1:])]
        each = {
            name: self._future(self._forecasters[name], stages, paths, own)
            for name, own in zip(self._chosen, rngs, strict=False)
        }
        steps = range(sum(stage.steps for stage in stages))
        futures = ({name: next(future) for name, future in each.items()} for _ in steps)
        if not (self.rider and self.rider.has_moved and self.samples):
            return futures
        # A generator of its own leaves the time left the same, with or without a speed.
        economy = self.rider.future(paths, draws.Even(0))
        return with_speed(futures, stages, self._volts(), economy)

    def _volts(self) -> float:
        power, current = (
            self._forecasters[name].history.past(0.0).mean.sum() for name in ("power", "current")
        )
        return float(power / current) if current else 0.0

    def _future(
        self, forecaster: Forecaster, stages: Sequence[Stage], paths: int, rng: Generator
    ) -> Iterator[Load]:
        if self.samples:
            future, history = forecaster.draw(stages, paths, rng), forecaster.history
            greatest = greatest_stretch(history, self._interval) if self.unseen_peaks_count else 1.0
            if greatest == 1 or self._settings.scheduled_inputs():
                return future
            return with_unseen_peaks(
                future, float(history.past().mean.mean()), greatest, paths, draws.stream(rng, "peaks")
            )
        usual = self._settings.usual[forecaster.name]
        normal = draws.normal(draws.stream(rng, "change"), paths)
        return repeat(_steady(usual.mean * np.exp(usual.sd / abs(usual.mean or usual.sd) * normal)))


def _steady(level: Array) -> Load:
    return Load(level, np.zeros_like(level), level)


def is_steadier(challenger: Array, favourite: Array) -> bool:
    """Whether one measure of a load is steadier than the other: does the user draw a power, or a current?

    As the voltage falls, one of them must drift, but the load's swings are far larger than that drift. So the
    past is compared with itself at the shift where it agrees best, which cancels most of the swings.
    """
    count = len(favourite)
    if count < 8 * BLOCKS:
        return False
    # Leave out regeneration, which a full pack refuses whatever the user does.
    challenger, favourite = np.maximum(challenger, 0.0), np.maximum(favourite, 0.0)
    shift = _best_shift(favourite)
    overlap = (count - shift) // BLOCKS * BLOCKS
    drifts, noise = [], np.inf
    for load in (challenger, favourite):
        change = (load[-overlap:] - load[-overlap - shift : -shift]) / (np.abs(load).mean() or 1.0)
        blocks = change.reshape(BLOCKS, -1).mean(axis=1)
        drifts.append(blocks.mean())
        noise = min(noise, blocks.var(ddof=1) / BLOCKS)
    return bool(drifts[1] ** 2 - drifts[0] ** 2 > EVIDENCE * noise)


def _best_shift(load: Array) -> int:
    """The shift, from a quarter of the past to most of it, with the least mean squared difference."""
    count, centred = len(load), load - load.mean()
    size = 1 << (2 * count).bit_length()
    products = np.fft.irfft(np.abs(np.fft.rfft(centred, size)) ** 2, size)
    squares = np.concatenate([[0.0], (centred**2).cumsum()])
    shifts = np.arange(count // 4, count - count // 8)
    difference = squares[count - shifts] + squares[-1] - squares[shifts] - 2 * products[shifts]
    return int(shifts[(difference / (count - shifts)).argmin()])
