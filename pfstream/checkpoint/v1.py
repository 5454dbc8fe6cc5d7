"""The frozen reader of checkpoint format 1, which held the first release's objects and their attributes.

It makes no object of those classes. It reads them as dictionaries, and renames their attributes to the keys
of the declared state. The old names here must never change; tests/fixtures/checkpoints-v1 holds them to that.
"""

import io
import json
import math
import zlib
from typing import Any

import numpy as np

from pfstream.checkpoint.v1_models import is_written_for
from pfstream.dynamics.battery.model import Battery
from pfstream.errors import ChangedModel
from pfstream.model import Model
from pfstream.state import State, Values

_ROUGHNESS = ("swing", "rms_current", "charge_doubt")
_FLEET = ("fleet_left", "fleet_sd", "fleet_weight")


def read(index: bytes, numbers: bytes, model: Model) -> Values:
    """The values that `Tracker.set_values` takes. Raises `ChangedModel`."""
    text, _, masks = zlib.decompress(index).partition(b"\n")
    written_for, tree = json.loads(text)
    tracker = _Decoder(masks, numbers).decode(tree)
    last, cutter, clock = tracker["last"], tracker["_cutter"], tracker["_clock"]
    alerts = last["alerts"] if last else {}
    if not is_written_for(written_for, model, alerts):
        raise ChangedModel("the model has changed")
    unit, run = _state(tracker, model)
    is_current = last and clock["t"] is not None  # after a reset, it was still the last unit's
    events = (
        [[each[key] for key in ("t", "name", "message", "alert")] for each in last["events"]] if last else []
    )
    return {
        "asset": tracker["asset"],
        "unit": unit,
        "run": run,
        "clock": _clock(clock),
        "pending": [],
        "saved": [
            [jump["start"], *_state(jump["saved"], model)] for jump in clock["_leaps"] if jump["saved"]
        ],
        "cutter": cutter and _take(cutter, "held held_from has_cut") | {"clock": _clock(cutter["_clock"])},
        "raised_alerts": [name for name, alert in alerts.items() if alert["on"]],
        "last": _take(last, "t samples match predicted") | {"events": events} if is_current else None,
    }


class _Decoder:
    """JSON's scalars stand for themselves. Anything else is a list that begins with a tag."""

    def __init__(self, masks: bytes, numbers: bytes) -> None:
        self._masks, self._numbers = io.BytesIO(masks), io.BytesIO(numbers)
        self._numbered: list[Any] = []
        """Every mutable value in the order that it was met, since "same" refers to one by its place."""

    def decode(self, node: Any) -> Any:
        if type(node) is not list:
            return node
        tag, *rest = node
        if tag == "same":
            return self._numbered[rest[0]]
        if tag == "given":  # a part of the model
            return None
        if tag in ("tuple", "frozenset", "slice"):
            return [self.decode(each) for each in rest]
        if tag == "scalar":
            return self._array(*rest).item()
        made: Any = self._array(*rest) if tag == "array" else [] if tag in ("list", "set", "deque") else {}
        if tag != "record":
            self._numbered.append(made)
        if tag in ("record", "object"):
            made["class"] = rest[0].rpartition(":")[2]
            made.update({key: self.decode(each) for key, each in rest[1].items()})
            made["plain attributes"] = {
                key: made[key] for key, each in rest[1].items() if self._is_plain(each)
            }
        elif tag == "generator":
            made.update(self.decode(rest[0]))
        elif tag == "dict":
            items = [self.decode(each) for each in rest]
            made.update(zip(items[::2], items[1::2], strict=True))
        elif tag != "array":
            made.extend(self.decode(each) for each in rest[tag == "deque" :])
        return made

    def _is_plain(self, node: Any) -> bool:
        """Whether `decode` gives it the type that it had, as a user's undeclared attributes need."""
        if type(node) is not list or node[0] in ("array", "scalar"):
            return True
        if node[0] == "same":
            return isinstance(self._numbered[node[1]], np.ndarray)
        return node[0] in ("list", "dict") and all(map(self._is_plain, node[1:]))

    def _array(self, code: str, shape: list[int], order: Any) -> np.ndarray[Any, Any]:
        """A mask has a bit for each entry, and only the entries that are not zero are among the numbers."""
        dtype, size = np.dtype(code), math.prod(shape)
        mask = np.frombuffer(self._masks.read((size + 7) // 8), np.uint8)
        if not 0 <= size <= 8 * len(mask):
            raise ValueError("an array is cut short")
        is_set, bits = np.unpackbits(mask, count=size).view(bool), np.zeros(size, f"u{dtype.itemsize}")
        bits[is_set] = np.frombuffer(self._numbers.read(int(is_set.sum()) * dtype.itemsize), bits.dtype)
        return bits.view(dtype).reshape(shape, order=order)


def _take(old: Values, keys: str) -> Values:
    """Attributes by their new keys. `new=old` renames one, and a leading underscore is dropped."""
    names = [key.partition("=") for key in keys.split()]
    return {new: old[name] if (name := was or new) in old else old[f"_{name}"] for new, _, was in names}


def _nested(parts: dict[str, State], unit: Values | None = None, run: Values | None = None) -> State:
    return State(
        {name: part.unit for name, part in parts.items()} | (unit or {}),
        {name: part.run for name, part in parts.items()} | (run or {}),
    )


def _state(tracker: Values, model: Model) -> State:
    hazard, failure, last = model.settings.hazard, tracker["_failure"], tracker["last"]
    threshold = {"threshold": [failure["_on"], hazard.direction, hazard.threshold]}
    age = [tracker["_age"][key] for key in ("time", "samples", "based_on")]
    standing = {"prediction": _prediction(tracker["_prediction"], model), "age": age}
    activity = last["status"] if last and last["status"] in ("idle", "charging") else "working"
    logbook = {
        "age": tracker["_unit_age"],
        "observation": last and _observation(last, activity, model),
        "notices": [[each["t"], [each["name"], each["message"]]] for each in tracker["_events"]],
    }
    predictor = tracker["_predictor"]
    return _nested(
        {
            "preprocessor": _preprocessor(tracker["_monitor"], model),
            "averager": State({}, _averager(tracker["_averager"], model)),
            "filter": _filter(tracker["_filter"], tracker["_belief"], model),
            "forecast": _forecast(tracker["_outlook"]),
            "failure": State({}, _take(failure, "has_failed closest readings_past last_margin") | threshold),
            "standing": State({}, _take(tracker, "in_use outdated_by=change") | standing),
            "predictor": State(_take(predictor, "rng count"), _take(predictor, "last_end")),
            "logbook": State(_take(tracker, "samples"), logbook),
        }
    )


def _clock(clock: Values) -> Values:
    jumps = [[jump[key] for key in ("start", "end", "intervals", "samples")] for jump in clock["_leaps"]]
    keys = "t digests remembered=seen latest_remembered=latest_seen intervals earlier far_ahead"
    return _take(clock, keys) | {"jumps": jumps}


def _prediction(old: Values | None, model: Model) -> Values | None:
    return old and _take(old, "t number reason forecaster patience loads") | {
        "mismatch": model.dynamics.watched if old["reason"] == "mismatch" else None,
        "totals": {},
        "event_time": [old["event_time"]["times"], old["event_time"]["cumulative"]],
        "fan": [old["fan"]["times"], old["fan"]["rows"]],
    }


def _observation(old: Values, activity: str, model: Model) -> Values:
    inputs = old["inputs"]
    return {
        "readings": [old["reading"]],
        "inputs": {name: inputs[name] for name in model.dynamics.inputs},
        "gap": [inputs["gap_current"], inputs["gap_chance"]] if "gap_current" in inputs else None,
        "roughness": [inputs.get(name, 0.0) for name in _ROUGHNESS],
        "is_flat": "flat" in inputs,
        "activity": activity,
        "features": old["features"],
        "fleet_opinion": [inputs[name] for name in _FLEET] if _FLEET[0] in inputs else None,
    }


def _usage(uses: list[Values]) -> list[list[Any]]:
    return [[use["dt"], use["loads"], use["peaks"]] for use in uses]


def _preprocessor(old: Values, model: Model) -> State:
    held = {"inputs": old["_held"]}
    match old["class"]:
        case "BatteryMonitor":
            paused = {"paused": _usage(old["_paused"])}
            parts = {
                "wiring": State(
                    _take(old["_wiring"], "announced good_readings"),
                    _take(old["_wiring"], "odd_readings"),
                ),
                "gaps": State(
                    _take(old, "usual_dt"), _take(old, "steps_since=steps_since_gap length_s=last_gap_s")
                ),
                "load": State({}, _take(old, "current voltage fast_current mean_square swing_square")),
                "activity": State(
                    _take(old, "usual_current used_s"), _take(old, "now=activity paused_s charged_s") | paused
                ),
            }
            run = held | _take(old, "was_recharged=is_renewed")
            return _nested(parts, _take(old, "samples filter_steps=steps"), run)
        case "IndicatorMonitor":
            names = {"names": list(model.settings.indicator.names) if model.settings.indicator else []}
            indicator = State(_take(old["_indicator"], "first") | names, _take(old["_indicator"], "latest"))
            parts = {"kind": _preprocessor(old["_kind_monitor"], model), "indicator": indicator}
            unit = _take(old, "rate_hz") | {"is_flat": "flat" in old["_last_inputs"]}
            return _nested(parts, unit, held | _take(old, "is_stopped"))
        case "WearMonitor":
            return State(_take(old, "anchor drift lasted readings"), held)
        case "OnsetMonitor":
            return State(_take(old, "readings_above=above"), held)
        case "ExperiencedMonitor":
            past = {"ages": np.array(old["_ages"]), "readings": np.array(old["_readings"])}
            opinion = {"opinion": [old["_life"], old["_sd"], old["_weight"]]}
            return State(_take(old, "age looked_at") | past | opinion, held)
    return State({}, held)


def _averager(old: Values, model: Model) -> Values:
    period, names = old["_stretch"], [*_ROUGHNESS, *model.dynamics.inputs]
    means = [
        [mean["dt"], [mean["values"].get(key, 0.0) for key in keys] if mean["values"] else []]
        for mean, keys in [
            (period["inputs"], names),
            (period["read"], names),
            (period["read"], [model.dynamics.measurement]),
        ]
    ]
    # An entry with no time and no loads marked the start of a run, for the kinds that have loads.
    uses = [use for use in period["use"] if use["dt"] or use["loads"]]
    return _take(period, "has_worked least_margin") | {
        "means": means,
        "usage": _usage(uses),
        "notices": [[each["name"], each["message"]] for each in period["notices"]],
        "begins_run": len(uses) < len(period["use"]),
        "worst": period["worst"] and _observation(period["worst"], period["worst"]["activity"], model),
        "readings_past": old["_readings_past"],
    }


def _filter(old: Values, belief: Values | None, model: Model) -> State:
    unit = {"rng": old["rng"], "log_weights": belief and belief["log_weights"], "particles": {}}
    unit["attributes"] = old["plain attributes"]
    run: Values = {"outliers": belief["wild_readings"] if belief else 0, "particles": {}}
    if belief:
        rows = old["_centres"] if old["class"] == "MarginalFilter" else belief["particles"]
        added = {"charged": np.zeros_like(rows[0])} if isinstance(model.dynamics, Battery) else {}
        names = [name for name in model.dynamics.states if name not in added]
        unit["particles"] = dict(zip(names, rows, strict=True)) | added
    if old["class"] != "MarginalFilter":
        misfit = (old.get("_last_wild") or {}).get("misfit", 0.0)
        return State(unit, run | {"last_outlier": misfit, "outlier_run": old.get("_wild_run", 0)})
    unit |= _take(old, "covariance noise_gain") | {"root": _root(old["_covariance"])}
    if not belief:  # format 1 kept the last unit's noise through a reset
        unit["noise_gain"] = 1.0
    return State(unit, run | _take(old, "agreed_innovation=steady_surprise agreeing_outliers=steady_wild"))


def _root(covariance: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    try:
        return np.linalg.cholesky(covariance) if covariance.size else covariance
    except np.linalg.LinAlgError:
        variances, axes = np.linalg.eigh(covariance)
        return np.asarray(axes * np.sqrt(np.abs(variances)))


def _forecast(old: Values) -> State:
    parts = {}
    for name, forecaster in old["_forecasters"].items():
        history = forecaster["history"]
        arrays = {
            "bins": history["_bins"][:, : history["_closed"]],
            "open_bin": [history[f"_open_{key}"] for key in ("time", "sum", "squares", "peak")],
            "recent": history["_recent"][: history["samples"]].T,
        }
        parts[f"{name} history"] = State(_take(history, "width samples elapsed") | arrays, {})
        parts[f"{name} {old['method']}"] = _forecaster(forecaster)
    return _nested(parts, _take(old, "samples elapsed"))


def _forecaster(old: Values) -> State:
    match old["class"]:
        case "Auto":
            trials = [[trial["origin"], trial["dt"], trial["means"]] for trial in old["_trials"]]
            members = {name: _forecaster(member) for name, member in old["_members"].items()}
            return _nested(members, {"backtests": trials, "members": list(members)})
        case "Lstm":
            keys = ("weights", "momentum", "energy", "steps")
            return State({"network": old["network"] and [old["network"][key] for key in keys]}, {})
        case "Schedule":
            fallback = {"auto": _forecaster(old["fallback"])} if old["fallback"] else {}
            return _nested(fallback, run=_take(old, "began"))
    return State({"attributes": old["plain attributes"]}, {})
