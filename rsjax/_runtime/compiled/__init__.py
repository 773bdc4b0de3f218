"""Advancing runs in compiled loops, which hold the objective."""
