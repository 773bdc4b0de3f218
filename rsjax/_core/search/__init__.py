"""The state of a search, and the step that advances it."""
