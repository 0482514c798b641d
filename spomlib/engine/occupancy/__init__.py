"""The likelihood of patches that are occupied or empty, and the metapopulation capacity.

Start with `chain`, which holds the rates and one year's transition. `dispersal` sums over pairs of
patches. `exact` follows the joint state of the uncertain patches, and `mean_field` each alone.
`independent` is the quick form without dispersal. `capacity` has the leading eigenvalue.
"""
