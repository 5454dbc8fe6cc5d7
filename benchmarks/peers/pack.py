"""The paper's battery, for the peers. `p` holds the `[parameters]` of `ebike-paper`."""

import math

import numpy as np


def voltage(p, soc, resistance, current):
    used, knee = soc - 1.0, math.exp(-p["beta"]) - np.exp(-p["beta"] * np.sqrt(np.maximum(soc, 0.0)))
    curve = (p["v0"] - p["vl"]) * np.exp(p["gamma"] * used) + p["alpha"] * p["vl"] * used
    return p["vl"] + curve + (1 - p["alpha"]) * p["vl"] * knee - current * resistance
