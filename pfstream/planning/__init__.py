"""Plans: will the pack last for this journey, or for this job?

`plan` says what a plan is, `arrival` works out its chance, and `planner` follows one as it is carried out.
This package may import `learning` and all below it.
"""
