"""HTML reports of the commands, and the small SVG charts in them. The pages work offline.

This package may import `fitting`, `evaluation` and everything below them, but not `service` or `cli`.
"""
