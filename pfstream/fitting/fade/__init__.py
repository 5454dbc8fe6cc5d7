"""The kind `capacity-fade`: `curves` matches a curve to each log, and `fit` makes a model of those.

Of `fitting`, this package may import only `outcome` and `zone`.
"""
