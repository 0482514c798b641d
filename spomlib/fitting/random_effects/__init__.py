"""Random `intercepts` by site, by year or by any other grouping, integrated out of the likelihood.

Start with `marginal`, the likelihood of every fit. It takes the sites' own effects by `quadrature`,
whose last `integral` guides the next, and those that they share by `laplace`. `search` maximizes
it, from the maximum without them.
"""
