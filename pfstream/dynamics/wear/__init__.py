"""The kinds that wear out, whose event is a failure.

`base` holds what most of them share, and each other file holds a kind or a few related ones.
This package may import the modules directly in `dynamics`.
"""
