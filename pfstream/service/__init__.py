"""The daemon: it carries samples to trackers, and results away from them.

`asset` and `fleet` are the core, which is synchronous and does no I/O. `daemon` puts the asyncio shell
around it: `link` and `outbox` for MQTT, `web` and `metrics` for HTTP, `embedded` for a broker of our own.
"""
