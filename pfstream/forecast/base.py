"""What a forecaster is: one input's past in, a future load for each path out."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from numpy.random import Generator
from pydantic import Field, PositiveFloat

from pfstream.dynamics import Load
from pfstream.forecast.history import History
from pfstream.settings import Settings


class ForecastSettings(Settings):
    method: str = "markov"
    resolution: PositiveFloat = 1.0
    memory: PositiveFloat | None = None
    markov_states: int = Field(6, ge=1, le=32)


class Stage(NamedTuple):
    """A run of equal steps in a prediction."""

    dt: float
    steps: int


class Forecaster(ABC):
    def __init__(self, history: History, settings: ForecastSettings) -> None:
        self.history = history
        self.settings = settings

    @abstractmethod
    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[Load]:
        """Yield the load of each step in turn. The caller stops when its last path has ended."""

    def typical(self) -> Load:
        """One rough load, from which the predictor chooses its step."""
        return Load(*(column[:1] for column in self.history.past().overall()))


def by_step(stage_load: Load) -> Iterator[Load]:
    """Split arrays with a row for each step."""
    return map(Load, *stage_load)
