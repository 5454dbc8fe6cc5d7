"""MQTT messages to samples. Nothing here does network I/O or reads a clock.

`payloads` reads and writes pfstream's own messages. `devices` translates a device's messages into those,
as the adapter settings in `topics` describe, and `joining` pairs the readings that come apart.

From `ingest`, this package may import `columns.adapters`.
"""
