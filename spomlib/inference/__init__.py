"""Counts, the models that explain them, and fitting."""
