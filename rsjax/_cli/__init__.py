"""The `rsjax` command."""
