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

    Parameters
    ----------
    names : list of str
        The constants. Each of the other lists has a value for each name.

    Examples
    --------
    >>> import numpy as np
    >>> prior = pfstream.Prior(names=["log_rate"], mean=[-3.0], sd=[0.3])
    >>> round(float(prior.draw(1000, np.random.default_rng(1))["log_rate"].mean()), 1)
    -3.0
    """

    names: tuple[str, ...] = Field(min_length=1)
    """The states that the prior covers. Every list below has a value for each."""
    mean: tuple[float, ...] = ()
    """The centre of the distribution. Give only one of `mean`, `low` with `high`, and `points`."""
    low: tuple[float, ...] = ()
    """The lower ends of a range from which the centre is drawn uniformly."""
    high: tuple[float, ...] = ()
    """The upper ends of that range."""
    points: tuple[tuple[float, ...], ...] = Field((), repr=False)
    """A list of centres, such as one for each unit that was fitted, from which one is drawn."""
    sd: tuple[NonNegativeFloat, ...] = ()
    """The standard deviations of the normal noise that is added to the centre."""
    correlation: tuple[tuple[float, ...], ...] = ()
    """The correlation matrix of that noise."""
    degrees_of_freedom: float | None = Field(None, ge=1)
    """If set, the noise follows Student's t distribution, which has heavier tails."""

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
