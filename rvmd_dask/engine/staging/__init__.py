"""Rechunking whole snapshots into blocks, through scratch files.

Without it each chunk is read again for every block that it overlaps. Dask's rechunk does not bound
memory, and a Zarr store would need a file for each pair of task and block.
"""
