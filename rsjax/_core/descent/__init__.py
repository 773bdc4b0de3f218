"""Going downhill from one start."""
