"""Dynamics without survivors, for sixteen sites at once, on states that thin out as they rise.

Start with `driver`, which picks the states and checks the result. `grids` lays them out and fills
in between them, and `sweeps` runs over them, with `counts`, in the arithmetic of `lanes`.
"""
