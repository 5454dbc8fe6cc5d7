"""A cell's loss of capacity over its life.

`model` is the kind `capacity-fade`, `curve` is its double exponential, and `experience` is a regression over
a fleet that is blended into its predictions. This package may import the modules directly in `dynamics`.
"""
