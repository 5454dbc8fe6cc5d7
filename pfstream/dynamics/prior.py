"""What is believed of a unit's unknown constants before its first reading."""

import numpy as np
from numpy.random import Generator
from pydantic import Field, NonNegativeFloat, model_validator

from pfstream.settings import Settings
from pfstream.weighted import Array


class Prior(Settings):
    """A joint distribution: a centre, plus correlated noise.

    The centre is `mean`, or uniform from `low` to `high`, or one of `points`. The noise is normal with `sd`
    and `correlation`, or Student's t if `degrees_of_freedom` is given.
    """

    names: tuple[str, ...] = Field(min_length=1)
    mean: tuple[float, ...] = ()
    low: tuple[float, ...] = ()
    high: tuple[float, ...] = ()
    points: tuple[tuple[float, ...], ...] = Field((), repr=False)
    sd: tuple[NonNegativeFloat, ...] = ()
    correlation: tuple[tuple[float, ...], ...] = ()
    degrees_of_freedom: float | None = Field(None, ge=1)

    @model_validator(mode="after")
    def _check_shapes(self) -> "Prior":
        if bool(self.mean) + bool(self.low or self.high) + bool(self.points) != 1:
            raise ValueError("give one of mean, low with high, and points")
        rows = {"mean": [self.mean], "low": [self.low], "high": [self.high], "sd": [self.sd]}
        for key, table in (rows | {"points": self.points, "correlation": self.correlation}).items():
            if any(row and len(row) != len(self.names) for row in table):
                raise ValueError(f"{key} and names differ in length; give a value for each name")
        if len(self.low) != len(self.high) or np.less(self.high, self.low).any():
            raise ValueError("each low needs a high that is no less; mend the range")
        if self.correlation:
            is_square = all(len(row) == len(self.correlation) == len(self.names) for row in self.correlation)
            if not is_square or np.linalg.eigvalsh(self.correlation).min() < -1e-4:
                raise ValueError("correlation is not a correlation matrix; mend it, or remove it")
        return self

    def draw(self, count: int, rng: Generator) -> dict[str, Array]:
        size = len(self.names)
        if self.points:
            centres = np.array(self.points)[
                rng.permutation(max(count, len(self.points)))[:count] % len(self.points)
            ]
        else:
            centres = rng.uniform(self.low or self.mean, self.high or self.mean, (count, size))
        if self.sd:
            variances, axes = np.linalg.eigh(self.correlation or np.eye(size))
            noise = rng.standard_normal((count, size)) @ (axes * np.sqrt(np.maximum(variances, 0.0))).T
            if freedom := self.degrees_of_freedom:
                noise *= np.sqrt(freedom / rng.chisquare(freedom, (count, 1)))
            centres = centres + noise * self.sd
        return dict(zip(self.names, centres.T, strict=True))
