"""What the daemon keeps on disk: the journal's `records`, the SQLite `store`, and `export` to a log.

`schema` has the tables and their upgrades, and `ids` maps an asset's id to its key. `history` holds an
asset's past, which `thinning` bounds, and `lives` says where each life lies in the journal.

Checkpoints are only bytes here. This package imports no other part of the service.
"""
