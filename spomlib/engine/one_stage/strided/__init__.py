"""The lattice at high abundance, where every h-th state is enough.

Start with `driver`. `grids` chooses each year's window and stride, and `sweeps` runs over them.
"""
