"""Zarr stores that lack some of their chunks."""
