"""What XLA needs to run small arrays fast, apart from what the method means."""
