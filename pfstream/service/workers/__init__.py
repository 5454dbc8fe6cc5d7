"""The journal's one `consumer`, and what runs it in the daemon.

`store_worker` feeds a consumer from SQLite, `executors` put that on a thread or in a process, and `pool`
keeps them busy. This package may import `config`, `assets` and `storage`, but knows nothing of MQTT or HTTP.
"""
