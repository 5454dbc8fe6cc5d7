"""Fitting: from data to a model file.

| Module | Fits |
|---|---|
| `kinds` | Any kind to logs, by choosing its fitter; and `fit auto`, which also chooses the kind |
| `checks`, `faults` | Nothing: they stop a fit whose logs were misread, and remove a faulty sensor's rows |
| `battery/`, `fade/`, `fleet/` | Batteries; capacity fade; the kinds that wear |
| `own_kind` | A user's own kind |
| `lifetimes/`, `indicators/` | A prior to failure times; a condition indicator to waveforms |
| `outcome`, `zone` | What the fitters share: their arguments and result, and the hazard zone |

This package may import `evaluation` and everything below it, but not `reports`, `service` or `cli`.
"""
