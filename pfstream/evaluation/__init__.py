"""Backtests: how well a model predicts logs whose end is known.

`discharges` splits a battery's long log, `truth` decides when each run ended, `scoring` runs a tracker and
scores its answers, and `comparison` does so for variants of a model. `output` prints the figures, and
`meaning` explains them. `replay` runs one log through a tracker, and `record` keeps score as an asset runs.
This package may import `tracker` and everything below it, but not `fitting`.
"""
