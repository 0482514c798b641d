"""Random intercepts by site and by year, integrated out of the likelihood.

Start with `marginal`, the likelihood of every fit. It takes the sites' effects by `quadrature`, and
the years' by `laplace`. `search` maximizes it, from the cheaper maximum without the effects.
"""
