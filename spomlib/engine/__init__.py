"""Forward and backward passes of hidden Markov models: arrays in, arrays out.

With Q the transition matrix, and e_t(n) the probability of year t's records in the state n:

    α_t = (α_{t−1} Q) e_t,     β_{t−1} = Q (e_t β_t),     L = Σ_n α_T(n).

Then α_t β_t / L is the posterior, and ∂L = Σ_t α_{t−1} ∂(Q e_t) β_t. Each family computes this in
its own way: `one_stage` for abundance, `stages` for several stages, and `occupancy` for patches.
They share `numerics`, and the sizes in `limits`. None knows tables, formulas or names of rates.

Start with `one_stage`, and keep `spomlib.reference` beside it: that is the recursion as written.
"""
