"""What a forecaster is: one input's past goes in, and a future load for each path comes out."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice, pairwise
from typing import Literal, NamedTuple

import numpy as np
from numpy.random import Generator
from pydantic import Field, PositiveFloat, field_validator

from pfstream.dynamics import Load
from pfstream.forecast.history import History
from pfstream.sample import LARGEST_VALUE
from pfstream.settings import Settings
from pfstream.state import State, Stateful, Values, set_undeclared_attributes, undeclared_attributes
from pfstream.weighted import Indices, Normal


class Usual(Settings):
    """An input's mean over a whole run, and how that differs between runs."""

    mean: float
    """The input's mean over a whole run."""
    sd: PositiveFloat
    """The standard deviation of that mean between runs."""


class ForecastSettings(Settings):
    method: str = "auto"
    """The forecaster: `auto`, `constant`, `markov`, `markov-paper`, `bootstrap`, `repeat`, `lstm` or
    `schedule`."""
    resolution: PositiveFloat = 1.0
    """The past load is kept in 4,096 bins of this width. When they run out, neighbouring bins are merged."""
    memory: PositiveFloat | None = None
    """The length of past load to keep. If unset, all of it is kept."""
    markov_states: int = Field(6, ge=1, le=32)
    """The greatest number of load levels in the `markov` forecaster's chain."""
    lstm_steps: int = Field(40, ge=1, le=10_000)
    """The training steps that `lstm` takes before each prediction, starting from its last weights."""
    members: tuple[str, ...] = Field(("constant", "markov", "bootstrap", "repeat"), min_length=1)
    """The forecasters that `auto` mixes. Adding `lstm` costs many times more, because each backtest trains it
    afresh."""
    likelier: Literal["power", "current"] = "power"
    """Whether a battery's load is forecast as power or as current, until its past shows that the other is
    steadier."""
    usual: dict[str, Usual] = Field(default_factory=dict)
    """What earlier runs say about each input, by name. Forecasts use it while this run's past is short."""
    schedule: dict[str, tuple[float, ...]] = Field(default_factory=dict, repr=False)
    """A known future load: the name of a file, or a table with a list for `time` and for each input. The name
    is relative to the model file, or with `--set` to the working directory. It selects the method `schedule`
    unless a method is named beside it."""
    schedule_end: Literal["hold", "repeat"] = "hold"
    """After the schedule's last row, `hold` keeps that row's values and `repeat` starts again."""
    schedule_scatter: float = Field(0.0, ge=0, le=1)
    """The uncertainty of the schedule's overall level, as a relative standard deviation: 0.1 is 10%."""

    def scheduled_inputs(self) -> set[str]:
        """The inputs whose future comes from the schedule."""
        return set(self.schedule) - {"time"} if self.method == "schedule" else set()

    @field_validator("schedule", mode="before")
    @classmethod
    def _has_columns(cls, schedule: object) -> object:
        if not isinstance(schedule, Mapping):
            raise ValueError(f'{schedule!r:.40} will not do; name a file, such as "route.csv"')
        return schedule

    @field_validator("schedule")
    @classmethod
    def _is_a_table(cls, columns: dict[str, tuple[float, ...]]) -> dict[str, tuple[float, ...]]:
        if not columns:
            return columns
        if not columns.get("time") or len(columns) < 2:
            raise ValueError("it needs times and an input; write time = [0, 60] and current = [5, 20]")
        for name, column in columns.items():
            if len(column) != len(columns["time"]):
                raise ValueError(f"{name} and time differ in length; give a value for each time")
            if max(map(abs, column)) > LARGEST_VALUE:
                raise ValueError(f"{name} goes past {LARGEST_VALUE:g}; check its unit")
        if any(later < earlier for earlier, later in pairwise(columns["time"])):
            raise ValueError("time goes back; put the rows in order")
        return columns


class Stage(NamedTuple):
    """A run of equal steps in a prediction."""

    dt: float
    steps: int


class Forecaster(Stateful, ABC):
    """The history is saved for it. One that learns anything else overrides `get_state` and `set_state`."""

    def __init__(self, history: History, settings: ForecastSettings, name: str = "") -> None:
        self.history = history
        self.settings = settings
        self.name = name
        """The input that is forecast."""

    @abstractmethod
    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        """Yield the load of each step in turn. The caller stops when its last path has ended."""

    def begin_run(self) -> None:
        """The asset was charged or swapped. Most forecasters go on as they were."""

    def get_state(self) -> State:
        return State(undeclared_attributes(self), {})

    def set_state(self, unit: Values, run: Values) -> None:
        set_undeclared_attributes(self, unit)

    def level(self) -> Normal:
        """About what the mean of the load to come would be forecast as. The update rule asks often."""
        return Normal(float(self.history.past().mean.mean()), 0.0)

    def typical(self) -> Load:
        """One rough load, from which the predictor chooses its step."""
        return Load(*(column[:1] for column in self.history.past().overall()))


def by_step(stage_load: Load) -> Iterator[Load]:
    """Split arrays with a row for each step."""
    return map(Load, *stage_load)


# A stage's loads are drawn at once, so this bounds the memory that a prediction takes.
MOST_STEPS = 150


def joined(stages: Sequence[Stage]) -> list[Stage]:
    """The same steps in fewer stages, since much of a stage's cost is fixed."""
    longer: list[Stage] = []
    for dt, steps in stages:
        if longer and longer[-1].dt == dt and longer[-1].steps + steps <= MOST_STEPS:
            steps += longer.pop().steps
        longer.append(Stage(dt, steps))
    return longer


def mixed(
    futures: Sequence[tuple[int, Iterator[Load]]], stages: Sequence[Stage], order: Indices
) -> Iterator[Load]:
    """Several forecasters' paths side by side, a stage at a time. Each comes with its number of paths."""
    for stage in stages:
        parts = [np.array(list(islice(future, stage.steps))) for count, future in futures if count]
        yield Load(*np.concatenate(parts, axis=2).take(order, axis=2).transpose(1, 0, 2))
