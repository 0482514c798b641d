"""What the timings are compared with: a dense lattice in NumPy, and R scripts that run unmarked."""
