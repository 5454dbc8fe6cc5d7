"""Code written against the first release keeps working: its import paths, and its own parts."""

from importlib import import_module
from itertools import islice, repeat

import numpy as np
import pytest

from pfstream import Tracker, load_model, simulate
from pfstream.dynamics import Load
from pfstream.filters import FILTERS
from pfstream.filters.base import ParticleFilter
from pfstream.filters.belief import Belief
from pfstream.forecast import FORECASTERS
from pfstream.forecast.base import Forecaster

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
