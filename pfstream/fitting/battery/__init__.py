"""Battery models: from the nameplate, or from logs.

`circuit` fits the kind `battery`: it turns logs into `rows`, and fits `curves` to those, starting from a
typical pack in `nameplate`. `ageing` chooses what it fits from a log of many discharges. `pola` fits the kind
`battery-pola`. Of `fitting`, this package may import only `outcome` and `zone`.
"""
