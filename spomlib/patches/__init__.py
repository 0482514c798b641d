"""Stochastic patch occupancy models, and their limits as the number of patches grows.

In each step empty patches are colonized, and then each occupied patch survives with probability s.
The state n is the number of occupied patches, and x = n/N is the occupancy.

- `chains`: the three public models, with their simulation and exact distributions.
- `asymptotics`: what they tend to as N grows.
- `colonization`: the functions c(x) and μ(x) that the models take.
- `bifurcation`: the long-run orbits of a range of models.

Start with `chains.n_patch`, the model of which the others are limits.
"""
