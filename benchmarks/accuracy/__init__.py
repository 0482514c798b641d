"""Simulation studies of the estimates: their bias and coverage, and the effects of misfit."""
