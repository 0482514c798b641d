"""Maximum likelihood for any model that meets the `protocol`.

Start with `estimation`, which takes one fit through these steps:

    `design`            each formula becomes a linear predictor for one of the `parameters`
    `likelihood`        those make log L a function of the coefficients, plus any `priors`
    `random_effects`    any effects of sites, years or other groups are integrated out
    `optimize`          the maximum is found, with the curvature there; also from a `given_start`
    `diagnostics`       give standard errors, and the reasons not to trust them

That ends in a `solution`, which is arrays. `results` turns it into a user's tables, with the
`posterior` of abundance and the further intervals of `uncertainty`. `messages` has the warning.
"""
