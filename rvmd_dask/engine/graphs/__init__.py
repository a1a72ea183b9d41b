"""Turning the user's Dask array and our tasks into one graph, and running it."""
