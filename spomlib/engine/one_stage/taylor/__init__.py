"""The forward message as Taylor coefficients of its generating function.

Start with `sweeps`, which runs through the years. `operators` has the steps of one year.
"""
