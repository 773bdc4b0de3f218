"""Polishing minima and roots with gradients, and differentiating them."""
