"""How a part of a tracker declares its state, for checkpoints and for undoing a wrong date.

A state holds only plain data under fixed keys: None, numbers, strings, NumPy arrays, and lists and
dictionaries of those. It leaves out whatever the model gives and whatever can be worked out again.
The keys are a stored format, so read a key that is added later with a default for older checkpoints.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

Values = dict[str, Any]


class State(NamedTuple):
    unit: Values
    """What has been learnt of this pack or part. It lasts until the unit is replaced."""
    run: Values
    """What is true of the present run only, such as this discharge."""


class Stateful:
    """A part that has no state needs neither method."""

    def get_state(self) -> State:
        """The state now. It may share arrays and lists with the part, so copy it if it is to be kept."""
        return State({}, {})

    def set_state(self, unit: Values, run: Values) -> None:
        """Go on from a state that `get_state` gave. The part may keep and change what it is given."""


def get_states(parts: Mapping[str, Stateful]) -> State:
    """The states of several parts as one, by the parts' names."""
    unit, run = {}, {}
    for name, part in parts.items():
        unit[name], run[name] = part.get_state()
    return State(unit, run)


def set_states(parts: Mapping[str, Stateful], unit: Values, run: Values) -> None:
    """A part that the state does not name, such as a newly chosen forecaster, is left as it is."""
    for name, part in parts.items():
        if name in unit:
            part.set_state(unit[name], run[name])
