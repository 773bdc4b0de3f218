"""Finding every zero of a vector function."""
