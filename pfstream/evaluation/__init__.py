"""Backtests: logs whose end is known, run through variants of a model and judged."""
