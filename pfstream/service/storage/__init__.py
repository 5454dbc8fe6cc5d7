"""What the daemon keeps on disk: the journal's `records`, the SQLite `store`, and `export` to a log.

Checkpoints are only bytes here. This package imports no other part of the service.
"""
