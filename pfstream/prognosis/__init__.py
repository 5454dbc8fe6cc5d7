"""From a belief about today to the distribution of the time of failure, and when to work it out again.

`predictor` runs `paths` into the `hazard` by `first_passage`, which gives a `distribution` and a `fan`.
They make a `prediction`, whose answer `revision` keeps up to date. `update_rule` says when to predict again,
and `maintenance` turns a prediction into advice and alerts.
This package may import `forecast`, `filters` and `dynamics`.
"""
