"""Learn a machine's model from its recordings. Start with `choice`, which calls the rest.

`feature_runs` reads them, `blanks` mends them, and `stops` and `conditions` take out how the machine was run.
There are then three routes, each giving a `learnt` model: `fleet`, with its `health_index` and `pace`; the
paper's `pca`, with `onset`; and `one_rig`. `validation` scores them on units that they have not seen.
"""
