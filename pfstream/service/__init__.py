"""The daemon: it carries samples to trackers, and results away from them.

    mqtt.connection -> mqtt.intake -> storage.store -> workers -> assets.asset -> mqtt.publisher

`daemon` starts and stops these parts, and `cluster` runs the same ones on NATS. Imports run down this list:
`demo` and `cluster`; `daemon`; `http`; `mqtt`; `workers`; `config`; `assets`; `storage`; the other modules.
The package may import everything in pfstream but `cli`.
"""
