"""Models of several stages a site.

Start with `stage_population`. `life_cycle` fills its matrices from named rates, and `posterior`
holds the distribution of the stages given the counts.
"""
