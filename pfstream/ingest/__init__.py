"""Payloads and log files become samples.

A log is read in layers: `text` (bytes to lines), `tables` (lines to a header and cells), `columns` (which
column holds what), `numbers` and `times` (a cell to a float), and `logs`, which puts them together.
"""
