"""Holds a battery's current and voltage against each other.

Either may rightly stand still: a bench holds the current, a charger holds the voltage, and a parked pack
holds both. So a reading is a fault only when the other one contradicts it, or when it repeats and that sensor
has always been noisy under such a load.

`check` puts together the judges of the `voltage` and the `current`. Both go by the rough `cell`, and by the
`response` that the two sensors have shown. The figures in these files are judgements, checked on the logs of
docs/explanation/sensor-faults.md.
"""
