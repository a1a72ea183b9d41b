"""Which modes there are, where each starts, and how wide it is."""
