"""Notes where in the journal each life begins, so that `export` cuts it where the history does."""

import json
from collections.abc import Callable, Sequence
from typing import Any

from pfstream.model import Model
from pfstream.service.storage.lives import START, Place
from pfstream.state import Values


class LifeMarker:
    def __init__(self, put: Callable[[str, int, str], None]) -> None:
        self._put = put
        self._place = self._before = self._measured = START
        """The latest record, the one before, and the latest whose reading was believed."""
        self._start = self._start_before = START
        self._model: Model | None = None

    def move_to(self, place: Place) -> None:
        self._before, self._place = self._place, place

    def reset(self, life: int, position: int) -> bool:
        """Returns whether this ends `life`. One that has had no sample only begins later."""
        # Another kind of model starts at a record, and a command has an entry to itself.
        is_at_record = self._place[0] == position
        has_ended = (self._before if is_at_record else self._place) > self._start
        self._begin(life + has_ended, self._before if is_at_record else (position, 0))
        return has_ended

    def follow(self, was: int, life: int, model: Model, is_measured: bool) -> None:
        """A step has taken the asset from life `was` to `life`."""
        if life > was:  # the readings that raised the suspicion were the new part's already
            self._begin(life, max(self._measured, self._start))
        elif life < was:
            self._write(was, None, None)
            self._start = self._start_before
        if model is not self._model:
            self._write(life, self._start, model)
        if is_measured:
            self._measured = self._place

    def adopt(self, starts: Sequence[Place]) -> None:
        """Number the lives that came before there was a history."""
        for life, start in enumerate(starts, 1):
            self._begin(life, start)

    def to_values(self) -> Values:
        return {"places": [self._place, self._measured, self._start, self._start_before]}

    def set_values(self, values: Values) -> None:
        self._place, self._measured, self._start, self._start_before = map(tuple, values["places"])

    def _begin(self, life: int, after: Place) -> None:
        self._start_before, self._start = self._start, after
        self._write(life, after, None)

    def _write(self, life: int, after: Place | None, model: Model | None) -> None:
        self._model = model
        row = {"life": life, "after": after, "reads": model and fields_read_by(model)}
        self._put("lives", life, json.dumps(row))


def fields_read_by(model: Model) -> dict[str, Any]:
    fields, indicator = model.fields, model.settings.indicator
    return {
        "measurement": fields.measurement,
        "inputs": list(fields.inputs),
        "time_unit": fields.time_unit,
        "features": list(fields.features),
        "window": indicator and indicator.window,
        "sample_rate_hz": indicator and indicator.sample_rate_hz,
    }
