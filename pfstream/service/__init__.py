"""The daemon: it carries samples to trackers, and results away from them.

    link -> intake -> recorder -> store -> follower -> asset -> publisher -> outbox -> link

Plain data passes between the parts. `asset` and `fleet` are the core, which does no I/O and reads no clock.
`daemon` puts the parts together, with `web` and `metrics` for HTTP, and `embedded` for a broker of our own.
"""
