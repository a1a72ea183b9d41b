"""The passes over the data. Each has a task for every slab, and trees that add up their sums."""
