"""Backtests: how well a model predicts logs whose end is known.

`truth` decides when each log ended, `scoring` runs a tracker and scores its answers, and `comparison` does
so for variants of a model. This package may import `tracker` and everything below it, but not `fitting`.
"""
