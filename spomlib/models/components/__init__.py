"""The parts of a model with one stage: initial distribution × dynamics × arrivals × observation.

Start with `transitions`, the library's dynamics. `dynamics` makes a user's own into one of those,
and `starting` finds values to start their rates from. `distributions` serves the first abundance
and the arrivals, and `observations` the visits.
"""
