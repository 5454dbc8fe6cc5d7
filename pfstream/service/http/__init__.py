"""Read-only HTTP: the `server` with its routes, Prometheus `metrics`, and the files of the `page`.

This package may import any part of the service but `daemon`, `demo` and `cluster`.
"""
