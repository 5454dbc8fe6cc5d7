"""What goes into a tracker."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

TimeUnit = Literal["s", "min", "h", "d", "cycle"]

SECONDS_PER_UNIT: Mapping[str, float] = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
# Far above any physical reading, and small enough that its square cannot overflow.
LARGEST_VALUE = 1e15


@dataclass(frozen=True, slots=True)
class Sample:
    """Readings taken at time `t`, in the model's time unit, under the names that the MQTT payload uses.

    A measurement that is absent or NaN makes the sample a predict-only step.

    Parameters
    ----------
    t : float
    values : dict
        Such as "current" and "voltage", in amperes and volts with discharge positive, or "value".
    signal, sample_rate_hz : array and float, optional
        A window of a waveform, for a model that makes its own indicator.

    Examples
    --------
    >>> pfstream.Sample(12.0, {"current": 7.3, "voltage": 39.1}).values["voltage"]
    39.1
    """

    t: float
    values: Mapping[str, float]
    signal: "NDArray[np.float64] | None" = None
    """A piece of a waveform that begins at `t`: channels by points."""
    sample_rate_hz: float | None = None
