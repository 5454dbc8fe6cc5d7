"""MQTT: the `client`, the daemon's `connection`, the `intake` of messages and the `publisher` of results.

On the way in, `packets` cuts up the broker's bytes, `admission` decides which asset a message belongs to, and
`adapters` watches the devices' topics. On the way out, `sender` publishes within the broker's `limits`,
`presence` keeps the daemon's status true, and `home_assistant` announces each asset.

`embedded` is the built-in broker. The commands use `feed` to send samples as a device would, `plans` to send
a plan, and `fleet` to see and command assets. This package may import `workers`, `config`, `assets` and
`storage`.
"""
