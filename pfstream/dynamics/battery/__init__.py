"""Batteries, whose event is the end of a discharge.

`model` is the kind `battery`, and `circuit` holds its parameters and curves. `preprocessor` works out what
a pack is doing from its samples, and `wiring` notices a wrong sign or a wrong model. `pola` is the simpler
battery of the paper. This package may import the modules directly in `dynamics`.
"""
