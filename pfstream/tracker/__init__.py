"""The numerics put together for one asset. Start with `life`, the method; `tracker` is its public face.

`units` finds samples in a wrong unit, and `cures` words the remedy. `timeline` decides what a sample's time
means and undoes wrong dates. `parts` holds the belief and the counters, `standing` holds the latest
prediction, and `failure` decides when the asset has failed. For a kind that wears, `stops` and `replacement`
compare the readings with those of a `new_part`. `results` is what comes out, and `schemas` describes the
messages that carry it. `takeover` adapts the state to another model.

This package may import the model file and the numerics, and does no I/O.
"""

from pfstream.tracker.tracker import PendingPrediction, Tracker

__all__ = ["PendingPrediction", "Tracker"]
