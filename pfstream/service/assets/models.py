"""Chooses the model for each asset."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property

from pfstream.dynamics import KINDS
from pfstream.errors import InputError, SampleRefused
from pfstream.model import Model, model_from_source

DEFAULT_MODELS = ("ebike", "linear")


@dataclass(frozen=True)
class ModelSelector:
    by_id: Mapping[str, Model] = field(default_factory=dict)
    """Keyed by an exact id or a glob pattern."""
    fallback: Model | None = None
    guesses: tuple[Model, ...] = ()
    """When no model is configured, the first of these whose measurement is in the sample is used."""

    def entry_for(self, asset: str) -> Model | None:
        matches = (model for pattern, model in self.by_id.items() if fnmatchcase(asset, pattern))
        return self.by_id.get(asset) or next(matches, None)

    def choose(self, asset: str, fields: Collection[str], first_id: str | None = None) -> Model:
        """The model for an asset whose first sample has these fields.

        A renamed asset that is tracked from its start, and has no entry, began with that of its `first_id`.
        """
        if entry := self.entry_for(asset) or self.entry_for(first_id or asset):
            return entry
        if self.fallback:
            return self.fallback
        for model in self.guesses:
            if model.dynamics.measurement in fields:
                return model
        cure = "add it to the configuration, or give a fallback with --model"
        if self.guesses:
            cure = f"send {' or '.join(m.dynamics.measurement for m in self.guesses)}, or give --model"
        if "signal" in fields:
            cure = "learn one for its waveforms with `pfstream indicator`, and pass it with --model"
        raise SampleRefused("no_model", f"this asset has no model; {cure}")

    def from_source(self, source: str) -> Model:
        """A model that the store names. Raises `InputError`."""
        if same := self._by_source.get(source):
            return same
        # A user's kind is code, so only the configuration may bring one in.
        kind = json.loads(source)["model"]["kind"]
        if kind not in KINDS and all(model.kind != kind for model in self._by_source.values()):
            raise InputError(f"the kind {kind} is no longer in the configuration")
        return model_from_source(source)

    @cached_property
    def _by_source(self) -> dict[str, Model]:
        return {each.source: each for each in (self.fallback, *self.guesses, *self.by_id.values()) if each}

    def describe(self) -> list[tuple[str, str]]:
        rows = [(f"asset {pattern}", _title(model)) for pattern, model in self.by_id.items()]
        if self.guesses:
            return [(f"assets that send {m.dynamics.measurement}", _title(m)) for m in self.guesses]
        return [*rows, ("other assets", _title(self.fallback) if self.fallback else "refused")]


def _title(model: Model) -> str:
    return f"{model.name} ({model.kind})"
