"""Turns log files, recordings and MQTT messages into samples.

Each module here reads one kind of file: `logs`, `recordings`, `sensors`, `lifetimes`, `schedules` and
`routes`. `runs` holds a unit's whole log. `inspection` reports how a file is read, with its `gaps`, and
`options` holds what the user can say about one. They build on `formats` (bytes to rows of cells) and
`columns` (what the cells mean). `live` reads MQTT messages, and `rows` a single row from Python.

This package may import `clock`, `settings`, `sample`, `weighted` and `errors`.
"""
