"""Batteries, whose event is the end of a discharge.

`model` is the kind `battery`, and `circuit` holds its parameters and curves. `preprocessor` works out what a
pack is doing, from its `load`, its `charging` and its `odometer`. `wiring` notices a wrong sign or a wrong
model, and `evidence` a wrong unit. `pola` is the simpler battery of the paper. This package may import the
modules directly in `dynamics`.
"""
