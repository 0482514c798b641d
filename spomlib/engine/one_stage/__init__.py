"""The likelihood of abundance with one stage: N_{t+1} = Bin(N_t, ω) + arrivals of mean μ(N_t).

`chain` holds what goes in and what comes out, and `initial` the distribution of N_1. There are
four routes, which agree to the tolerance:

    `taylor`    linear dynamics, at a cost that the counts set
    `graded`    dynamics without survivors, on states that thin out as they rise
    `lattice`   any dynamics, on every abundance that has weight
    `strided`   any dynamics at high abundance, on every h-th

Start with `likelihood`, which chooses a route for each site. `predictive` serves the residuals.
"""
