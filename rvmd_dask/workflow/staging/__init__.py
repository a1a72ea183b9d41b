"""Rechunking a Dask array into whole histories through scratch files, as a step before the read.

Without it each chunk is read again for every tile that it overlaps. Dask's rechunk does not bound
memory, and a Zarr store would need a file for each pair of task and tile. The copy is an ordinary
Dask array, so the passes do not know of it.
"""
