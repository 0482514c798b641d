"""The estimates' error, beyond the Wald interval.

Start with `profile`, for profile-likelihood intervals. `sandwich` and `bootstrap` lean less on the
model, and `draws` gives a forecast its plausible coefficients.
"""
