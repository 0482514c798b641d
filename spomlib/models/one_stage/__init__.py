"""Models of one abundance a site.

Start with `open_population`, the open N-mixture model. `patch_population` counts the occupied
patches of the talk's chains. Both choose the parts, and `model` puts them together.
"""
