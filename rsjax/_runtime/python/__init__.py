"""Advancing runs a batch at a time, around an objective that is called from Python."""
