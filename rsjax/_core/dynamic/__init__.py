"""Following the minima of a landscape that changes."""
