"""Stochastic patch occupancy models, and their limits as the number of patches grows."""
