"""Capacity fade."""
