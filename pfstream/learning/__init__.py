"""What a tracker learns of a battery over its whole life, one charge or discharge at a time.

The particle filter follows the present run. Between runs, `pack.PackLearner` refits the pack's own curves and
starts the filter again from them. This package may import `model` and all below it.
"""
