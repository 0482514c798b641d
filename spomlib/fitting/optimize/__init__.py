"""The search for the maximum, which knows a model only as `Estimable`.

Start with `trust_region`, which finds one local maximum. `multistart` keeps the best of several.
"""
