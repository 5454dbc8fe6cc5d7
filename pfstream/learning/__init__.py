"""What a tracker learns of a battery over its whole life, one charge or discharge at a time.

The particle filter follows the present run, while `recorder` keeps its rows. Between runs, `lessons` has
`curves` estimate the pack's `corrections`, and `handover` starts the filter again from them. `full` judges
whether a charge filled the pack, and `placement` weighs where shallow runs lie on the curve.

`discharges` counts cycles and learns the cut-off, `charger` gives the time to full, and `health` and its
`health_trend` give the `life` left in cycles. Start with `pack`, which puts all this together as the learner
of `base`. This package may import `model` and all below it.
"""
