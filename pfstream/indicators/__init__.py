"""From a window of a waveform to one number that follows wear.

`windows` cuts a stream and refuses what cannot be trusted, and `features` describes a window. `conditions`
takes out the effect of speed and load. `fusion` ranks the features and makes one indicator of them, and
`preprocessor` hands that to a kind. `motor` simulates a waveform to try them on. This package may import
`ingest` and `dynamics`.
"""
