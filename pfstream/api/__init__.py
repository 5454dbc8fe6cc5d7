"""The Python API, and the work that it shares with the commands.

`tracking` has `track`, `models` has `fit`, `labels` has `init`, `backtests` has `evaluate`, and `reading` has
`read_log`. `arguments` turns what a caller gives into what the commands' flags give. `tables` holds what the
results share, and `plots` draws them with Matplotlib.
"""
