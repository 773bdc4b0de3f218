"""Levenberg–Marquardt on finite differences: a local search for roots."""
