"""What every fit is tested for.

Start with `identifiability`, which reads the curvature at the maximum. `misfit` looks for variation
that the model lacks, by `score_tests` or, with few sites, by `residuals`; and for
`underdispersion`. `advice` words what they find, and names the options that this model has
against it.
"""
