"""Solvers: what spends evaluations. Each does a job, and does not know why it was given it."""
