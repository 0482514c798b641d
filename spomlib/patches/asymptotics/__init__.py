"""The limits of the occupancy n/N as N grows, on three scales.

- `orbits`: the law of large numbers. The occupancy follows the limit map x′ = f(x).
- `fluctuations`: the central limit theorem. It strays from that orbit by a Gaussian term of order
  1/√N.
- `large_deviations`: it takes about exp(V N) steps to stray as far as extinction.

Start with `orbits`, on which the other two build.
"""
