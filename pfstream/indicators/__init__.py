"""From a window of a waveform to one number that follows wear.

`windows` cuts a stream and refuses what cannot be trusted, `features` describes a window, `ranking` picks
the features that follow wear, `fusion` makes one indicator of them, and `monitor` hands that to a kind.
"""
