"""The Markov chains of the number of occupied patches.

- `n_patch`: N patches, so that n′ = Bin(n, s) + Bin(N − n, s c(n/N)).
- `infinite_patch`: empty patches never run out, so that n′ = Bin(n, s) + Poi(s N μ(n/N)).
- `branching`: the Galton–Watson process that both follow while n is small.

They share the rest. `paths` simulates, and `distributions` gives the binomial and Poisson terms of
a transition. `absorption` finds extinction times and quasi-stationary distributions from a
transition matrix, and `unbounded` truncates the infinite-patch chain so that it has one.

Start with `n_patch`.
"""
