"""Where the next restart begins."""
