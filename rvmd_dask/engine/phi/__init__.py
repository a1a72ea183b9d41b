"""The spatial patterns φ: making them from the data, and projecting other data on them."""
