"""Reading a Zarr array straight into a task's buffers, without the Dask array's own tasks.

Those tasks cost scheduling and new memory for each chunk, and wait for one request after another.
Here one task covers many chunks, prefetches them, and reuses its buffers. The values are the same,
and any array that is not recognised is read through its own tasks.
"""
