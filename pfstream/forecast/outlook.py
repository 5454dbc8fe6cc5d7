"""The future of all of an asset's inputs."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

from numpy.random import Generator

from pfstream.dynamics import Load
from pfstream.forecast import FORECASTERS, ForecastSettings, Stage
from pfstream.forecast.history import History


class Outlook:
    """A history and a forecaster for each input."""

    def __init__(self, inputs: Iterable[str], settings: ForecastSettings) -> None:
        self.method = settings.method
        self._forecasters = {
            name: FORECASTERS[settings.method](
                History(settings.resolution, settings.memory or math.inf), settings
            )
            for name in inputs
        }

    def observe(self, u: Mapping[str, float], dt: float) -> None:
        for name, forecaster in self._forecasters.items():
            forecaster.history.add(u[name], dt)

    def typical(self) -> dict[str, Load]:
        return {name: forecaster.typical() for name, forecaster in self._forecasters.items()}

    def draw(self, stages: Sequence[Stage], paths: int, rng: Generator) -> Iterator[dict[str, Load]]:
        futures = {name: each.draw(stages, paths, rng) for name, each in self._forecasters.items()}
        for _ in range(sum(stage.steps for stage in stages)):
            yield {name: next(future) for name, future in futures.items()}
