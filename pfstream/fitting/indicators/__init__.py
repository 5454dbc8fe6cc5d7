"""Condition indicators: `learn` makes one from recordings, and `onset` fits how it wears.

Of `fitting`, this package may import only `outcome` and `zone`.
"""
