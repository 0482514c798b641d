"""Compiled forward-backward passes behind the likelihoods. Nothing here is public."""
