"""Kinds that wear out."""
