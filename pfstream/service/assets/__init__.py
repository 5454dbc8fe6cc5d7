"""One `asset`, its stored `record`, its `output`, its answers to `plans`, and the choice among `models`.

`commands` carries out a plan or a reset, and `managed` an operator's change, such as a `retrack`.
`publishing` makes an asset's messages, `history` and `lives` keep its past, `arrivals` says when it is stale,
and `refusals` reports what it could not use.

Nothing here does I/O or reads a clock, so the same journal entries always give the same results. Of the
service, this package may import `storage`, `topics` and `logs`.
"""
