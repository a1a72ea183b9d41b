"""Reading a Zarr array straight into a task's buffers, without the Dask array's own tasks.

Those tasks cost scheduling and new memory for each chunk, and wait for one request after another.
Here one task covers many chunks, prefetches them, and reuses its buffers. The values are the same,
and any array that is not recognised is read through its own tasks.

The rest of the package uses only the names below.
"""

from rvmd_dask.engine.direct.listing import absent_among, chunk_of_each_index
from rvmd_dask.engine.direct.recognition import region_of
from rvmd_dask.engine.direct.regions import Region
from rvmd_dask.engine.direct.shards import is_regular

__all__ = ["Region", "absent_among", "chunk_of_each_index", "is_regular", "region_of"]
