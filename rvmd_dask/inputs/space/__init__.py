"""The positions of the points, and their weights in the spatial inner product."""
