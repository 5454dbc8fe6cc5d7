"""Code written against the first release keeps working: its import paths, and its own parts."""

from dataclasses import replace
from importlib import import_module
from itertools import islice, repeat

import numpy as np
import pytest
from own_parts import CHECKPOINT, LIFE, SAVED_AFTER, Smooth, WarmingUp, tracker_with_own_parts

from pfstream import Tracker, checkpoint, load_model, simulate
from pfstream.dynamics import Load
from pfstream.filters import FILTERS
from pfstream.filters.base import ParticleFilter
from pfstream.filters.belief import Belief
from pfstream.fitting.outcome import decide
from pfstream.forecast import FORECASTERS, ForecastSettings
from pfstream.forecast.base import Forecaster
from pfstream.forecast.history import History
from pfstream.ingest.logs import Run

RELEASED = {
    "": "Dynamics InputError Model Prior Sample SampleRefused Step Tracker load_model simulate",
    ".cli": "main",
    ".dynamics": "KINDS Dynamics Inputs Load",
    ".dynamics.base": "Dynamics Inputs Load",
    ".filters": "FILTERS FilterSettings ParticleFilter filters_for",
    ".filters.base": "ParticleFilter",
    ".fitting.fleet": "fit_fleet",
    ".fitting.outcome": "Fit Life decide",
    ".forecast": "FORECASTERS ForecastSettings Forecaster Stage",
    ".forecast.base": "Forecaster Stage",
    ".ingest.logs": "Log LogOptions Row Run Skipped open_log read_runs",
}


@pytest.mark.parametrize("path", RELEASED)
def test_released_names_still_import(path):
    module = import_module(f"pfstream{path}")
    assert [name for name in RELEASED[path].split() if not hasattr(module, name)] == []


class TenAmperes(Forecaster):
    def draw(self, stages, paths, rng):
        return repeat(Load(np.full(paths, 10.0), np.zeros(paths), np.full(paths, 10.0)))


class CountingOnly(ParticleFilter):
    def update(self, belief, u, reading, dt):
        count = self.settings.particles
        if belief is None:
            return Belief.of(self.dynamics.initial(count, u, reading, self.rng), np.zeros(count))
        noise = self.rng.standard_normal((self.dynamics.noises, count))
        return Belief.of(self.dynamics.advance(belief.particles, u, dt, noise), belief.log_weights)


def test_a_forecaster_and_a_filter_written_for_the_release_run(monkeypatch):
    monkeypatch.setitem(FORECASTERS, "ten", TenAmperes)
    monkeypatch.setitem(FILTERS, "counting", CountingOnly)
    model = load_model("ebike-paper", {"forecast": {"method": "ten"}, "filter": {"method": "counting"}})
    tracker = Tracker(model)
    step = [tracker.step(sample) for sample in islice(simulate(model), 20)][-1]
    energy_j = (step.estimate["soc"].mean - model.settings.hazard.threshold) * model.dynamics.energy_j
    assert step.remaining.median == pytest.approx(energy_j / (10 * 35), rel=0.1)


@pytest.mark.parametrize("through", ["version 1", "version 2", "a wrong date"])
def test_their_plain_attributes_are_kept(monkeypatch, through):
    monkeypatch.setitem(FORECASTERS, "own", Smooth)
    monkeypatch.setitem(FILTERS, "own", WarmingUp)
    unbroken, tracker = tracker_with_own_parts(), tracker_with_own_parts()
    for sample in LIFE[:SAVED_AFTER]:
        unbroken.step(sample), tracker.step(sample)
    if through == "a wrong date":
        tracker.step(replace(LIFE[SAVED_AFTER], t=900.0))
    else:
        saved = CHECKPOINT.read_bytes() if through == "version 1" else checkpoint.dump(tracker)
        tracker = checkpoint.load(saved, tracker.model)
    for sample in LIFE[SAVED_AFTER:]:
        step, expected = tracker.step(sample), unbroken.step(sample)
    assert step.estimate["thickness"] == pytest.approx(expected.estimate["thickness"])
    if through != "a wrong date":  # which calls for one more prediction
        assert step.prediction.t > SAVED_AFTER and step.remaining == pytest.approx(expected.remaining)


def test_any_other_attribute_is_left_out_with_a_warning():
    part = TenAmperes(History(1.0, np.inf), ForecastSettings())
    part.level, part.pair, part.by_hour = 2.0, (1, 2), {3: 4}
    with pytest.warns(UserWarning, match="leave out pair, by_hour of TenAmperes"):
        assert part.get_state().unit == {"attributes": {"level": 2.0}}


def test_the_shipped_parts_declare_their_state():
    model = load_model("ebike")
    units = [kind(History(1.0, np.inf), ForecastSettings()).get_state().unit for kind in FORECASTERS.values()]
    for kind in FILTERS.values():
        units.append(
            kind(model.dynamics, model.settings.filter, np.random.default_rng()).get_state(None).unit
        )
    assert not any("attributes" in unit for unit in units), "add the part's module to state._SHIPPED"


def test_a_belief_still_has_wild_readings():
    belief = Belief.of(np.zeros((1, 2)), np.zeros(2), wild_readings=2)
    assert (belief.wild_readings, belief.outliers, replace(belief, jumped=True).outliers) == (2, 2, 2)
    assert replace(belief, wild_readings=0).outliers == 0


def test_a_life_still_ends_at_its_crossing():
    run = Run("unit", "h", np.arange(6.0), {"value": np.arange(6.0)}, 0)
    failed, censored = decide(run, "value", 3.5), decide(run, "value", 20.0)
    assert (failed.crossing, failed.end, censored.crossing, censored.end) == (3.5, 3.5, None, 5.0)
