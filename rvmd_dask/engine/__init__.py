"""Dask graphs over unlabelled arrays whose first axis is time."""
