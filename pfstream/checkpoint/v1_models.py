"""Which model a checkpoint of format 1 was written for.

Its fingerprint covers every setting, even those that only tune the work. The shipped models have been tuned
since, and that must not cost an asset what it had learnt. The values here must never change.
"""

import hashlib
from collections.abc import Collection, Iterator
from itertools import product
from typing import Any

from pfstream.dynamics.custom import kind_identity
from pfstream.model import Model
from pfstream.settings import Settings, Table

_TIMER = {"max_age_share": 0.1}
_BATTERY_TIMER = {"max_age_share": 0.05, "least_age_samples": 75}
_BATTERY: Table = {"update": {"least_half_width": 0.02, **_BATTERY_TIMER}, "prediction": {"steps": 50}}
# The tuning of the first release's models, where it was not at the default.
_RELEASED: dict[str, Table] = {
    "capacitor": {"update": _TIMER},
    "capacity-fade": {
        "update": {"max_age_share": 0.05, "least_age_samples": 5, "least_half_width": 0.04},
        "prediction": {"steps": 50},
    },
    "crack": {"update": _TIMER},
    "crack-ultrasonic": {"update": _TIMER},
    "creep": {"update": _TIMER},
    "cubic": {"update": _TIMER},
    "ebike": _BATTERY,
    "ebike-48v": _BATTERY,
    "ebike-paper": {"update": {"least_half_width": 0.02}},
    "exponential": {"update": _TIMER},
    "fuel-cell": {"update": _TIMER},
    "lfp-12v": _BATTERY,
    "linear": {},
    "motor": {
        "update": {"max_age_share": 0.05, "least_half_width": 0.2440681},
        "prediction": {"paths": 1000, "steps": 40},
    },
    "regenerative": {},
}
_TUNING = {
    "update": ("evidence", "least_half_width", "max_age_share", "least_age_samples"),
    "prediction": ("paths", "steps"),
    "filter": ("particles",),
}


def is_written_for(fingerprint: str, model: Model, alerts: Collection[str]) -> bool:
    """`alerts` names those in the checkpoint. Any that were added since are no other model either."""
    kept = {name: alert for name, alert in model.settings.alerts.items() if name in alerts}
    return any(
        _fingerprint(model, model.settings.model_copy(update=tuning | changes)) == fingerprint
        for tuning in _tunings(model)
        for changes in ({}, {"alerts": kept})
    )


def _tunings(model: Model) -> Iterator[Table]:
    """Each setting of a shipped model was either the release's or, if the user set it, what it is now."""
    if (released := _RELEASED.get(model.name)) is None:
        yield {}
        return
    choices = [
        _versions(getattr(model.settings, section), keys, released.get(section, {}))
        for section, keys in _TUNING.items()
    ]
    for sections in product(*choices):
        yield dict(zip(_TUNING, sections, strict=True))


def _versions(section: Settings, keys: Collection[str], released: Table) -> list[Settings]:
    def values(key: str) -> Collection[Any]:
        return dict.fromkeys(
            [released.get(key, type(section).model_fields[key].default), getattr(section, key)]
        )

    return [
        section.model_copy(update=dict(zip(keys, each, strict=True))) for each in product(*map(values, keys))
    ]


def _fingerprint(model: Model, settings: Settings) -> str:
    """Of every setting that is not at its default."""
    left_out: Table = dict.fromkeys(("format", "kind", "description", "parameters", "simulation"), True)
    left_out["prediction"] = {"draws"}  # The release had no such choice, so either is the same model.
    facts = [
        kind_identity(model.kind, model.dynamics),
        model.dynamics.model_dump(exclude_defaults=True),
        settings.model_dump(exclude_defaults=True, exclude=left_out),
    ]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:32]
