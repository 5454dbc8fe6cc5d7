"""Priors from a reliability test: `posterior` infers the designs, and `prior` makes a model of those.

This package may import the packages below `fitting`, and no other fitter.
"""
