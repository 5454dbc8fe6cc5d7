"""The paper's battery in NASA's ProgPy: a vectorised model, `ParticleFilter` and `MonteCarlo`."""

import numpy as np
from filterpy.monte_carlo import systematic_resample
from pack import voltage
from progpy import PrognosticsModel
from progpy.predictors import MonteCarlo
from progpy.state_estimators import ParticleFilter
from progpy.uncertain_data import UnweightedSamples


class Pack(PrognosticsModel):
    is_vectorized = True
    inputs = ("current",)
    # An output cannot see the inputs, so the current is carried as a state.
    states = ("soc", "resistance", "current")
    outputs = ("voltage",)
    events = ("empty",)

    def next_state(self, x, u, dt):
        soc, resistance, current = x["soc"], x["resistance"], u["current"]
        power = voltage(self.constants, soc, resistance, current) * current
        soc = soc - power * (dt / self.constants["energy_j"])
        return self.StateContainer(np.array([soc, resistance, 0 * soc + current]))

    def output(self, x):
        return self.OutputContainer(np.array([voltage(self.constants, *map(x.__getitem__, self.states))]))

    def event_state(self, x):
        return {"empty": x["soc"] - self.threshold}

    def threshold_met(self, x):
        return {"empty": x["soc"] <= self.threshold}


def _set_up(p, states, seed):
    np.random.seed(seed)
    model = Pack(process_noise={"soc": p["soc_noise"], "resistance": p["resistance_noise"], "current": 0.0})
    model.constants = p
    rows = [{"soc": soc, "resistance": ohms, "current": 0.0} for soc, ohms in zip(*states, strict=True)]
    return model, UnweightedSamples(rows)


def follow(p, states, samples, seed):
    model, start = _set_up(p, states, seed)
    noise = {"voltage": p["measurement_sd"]}
    # The same resampler as the others have. With its default one, the SOC comes out over a point low.
    estimator = ParticleFilter(
        model, start, t0=0.0, measurement_noise=noise, resample_fcn=systematic_resample
    )

    def work():
        means = []
        for t, (current, reading) in enumerate(samples, start=1):
            estimator.estimate(t, {"current": current}, {"voltage": reading})
            # `estimator.x.mean` gives the same, far more slowly.
            means.append(float(estimator.particles["soc"].mean()))
        return means

    return work


def predict(p, states, current, threshold, seed):
    model, start = _set_up(p, states, seed)
    model.threshold, load = threshold, model.InputContainer({"current": current})

    def work():
        result = MonteCarlo(model).predict(start, lambda t, x=None: load, dt=1.0, save_freq=1e9)
        return result.time_of_event.key("empty")

    return work
