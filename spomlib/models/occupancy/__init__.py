"""Models of patches that are occupied or empty.

Start with `patch_occupancy`, whose patches lie at `coordinates`. `occupancy_fit` adds scenarios and
maps to its fit. `patch_histories` fits the talk's N-patch chain, in which all patches are alike.
"""
