"""From a likelihood to estimates, and all that follows from them."""
