"""The estimates' error, beyond the Wald interval.

Start with `profile`, for profile-likelihood intervals. `sandwich` and `bootstrap` lean less on the
model, `draws` gives a forecast its plausible coefficients, and `derived` carries the error on to
a total or a trend.
"""
