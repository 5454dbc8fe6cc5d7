"""Turns one asset's samples into its kind's inputs."""

import math
from collections.abc import Mapping

from pfstream.errors import SampleRefused
from pfstream.sample import Sample

# Far above any physical reading, and small enough that its square is harmless.
LARGEST_VALUE = 1e15


class Monitor:
    """Holds each input at its last or nominal value while samples leave it out."""

    def __init__(self, nominal: Mapping[str, float | None], limits: Mapping[str, float] | None = None):
        self._required = {name for name, value in nominal.items() if value is None}
        self._limits = dict.fromkeys(nominal, LARGEST_VALUE) | dict(limits or {})
        self.held = {name: value for name, value in nominal.items() if value is not None}

    def read(self, sample: Sample) -> dict[str, float]:
        """The inputs at this sample. A refused sample changes nothing."""
        inputs = dict(self.held)
        for name, limit in self._limits.items():
            value = sample.values.get(name)
            if value is None or (math.isnan(value) and name not in self._required):
                if name not in inputs:
                    raise SampleRefused("missing_input", f"{name} is missing; send it with each sample")
            elif not math.isfinite(value):
                raise SampleRefused("not_finite", f"{name} is not a finite number")
            elif abs(value) > limit:
                message = f"{name} is {value:g}, past the {limit:g} that the model allows; check its unit"
                raise SampleRefused("out_of_range", message)
            else:
                inputs[name] = value
        self.held = inputs
        return inputs
