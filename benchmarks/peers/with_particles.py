"""The paper's battery in `particles`: a state-space model under its bootstrap filter."""

import numpy as np
import particles
from pack import voltage
from particles import distributions, state_space_models


class Given(distributions.ProbDist):
    """The starting particles that every contender gets."""

    dim = 2

    def __init__(self, states):
        self.states = np.array(states).T

    def rvs(self, size=None):
        return self.states


class Pack(state_space_models.StateSpaceModel):
    def PX0(self):
        return self.start

    def PX(self, t, xp):
        p, soc, resistance, current = self.p, xp[:, 0], xp[:, 1], self.currents[t]
        drained = voltage(p, soc, resistance, current) * (current / p["energy_j"])
        return distributions.IndepProd(
            distributions.Normal(soc - drained, p["soc_noise"]),
            distributions.Normal(resistance, p["resistance_noise"]),
        )

    def PY(self, t, xp, x):
        expected = voltage(self.p, x[:, 0], x[:, 1], self.currents[t])
        return distributions.Normal(expected, self.p["measurement_sd"])


def follow(p, states, samples, seed):
    np.random.seed(seed)
    currents, readings = zip(*samples, strict=True)
    model = state_space_models.Bootstrap(Pack(p=p, start=Given(states), currents=currents), readings)
    smc = particles.SMC(model, N=len(states[0]), resampling="systematic", ESSrmin=0.5, collect="off")
    return lambda: [float(smc.W @ smc.X[:, 0]) for _ in smc]
