"""Saving runs, and opening what any release has saved."""
