"""A user's problem: the objective, the settings, and the checks on both."""
