"""One `asset`, its stored `record` and its `output`, and the choice among `models` for it.

Nothing here does I/O or reads a clock, so the same journal entries always give the same results.
Of the service, this package may import `storage`, `topics` and `logs`.
"""
