"""BFGS on finite differences: a local search for smooth problems."""
