"""Finding the times, and how the snapshots are spaced in them."""
