"""The models that can be fitted. Each turns named rates into the engine's arrays, and back.

Start with `base`, which has what a user can do with any model. `n_mixture` adds what the models of
abundance share, and `boundary` their gradient at a rate of 0 or 1. The families are `one_stage`,
which is made of `components`, `stages` and `occupancy`.
"""
