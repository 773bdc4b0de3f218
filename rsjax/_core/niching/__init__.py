"""Keeping restarts apart, ending them, and telling their ends apart."""
