"""The forward and backward messages as vectors, on windows of abundance.

Start with `sweeps`, the recursion itself, which `driver` runs until it meets the tolerance. `rows`
makes the transition matrix. `tables` tabulates a model's parts, and `visits` has the two
observation models that are quicker without a table.
"""
