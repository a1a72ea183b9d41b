"""What the modes mean, from a result alone."""
