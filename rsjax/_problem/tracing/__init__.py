"""Turning an objective into a JAX program, if that gives the values of plain calls."""
