"""The figures of the page "Limits, speed and accuracy".

The modules here are timings, as ratios taken in one run. `make bench` runs them, against the
`baselines`. The simulation studies in `accuracy` are each a command of their own.
"""
