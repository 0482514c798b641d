"""Models of patches that are occupied or empty.

Start with `patch_occupancy`, whose patches lie at `coordinates`. `occupancy_fit` adds scenarios and
maps to its fit, and the `projection` of occupancy. `patch_histories` fits the talk's N-patch chain,
in which all patches are alike.
"""
