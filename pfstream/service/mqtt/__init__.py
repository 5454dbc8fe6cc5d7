"""MQTT: the `client`, the daemon's `connection`, the `intake` of messages and the `publisher` of results.

Also the `embedded` broker, discovery for `home_assistant`, a `feed` that sends samples as a device would,
a sender of `plans`, and a watch on the device `adapters`.
This package may import `workers`, `config`, `assets` and `storage`.
"""
