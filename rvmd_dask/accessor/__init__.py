"""The xarray accessor ``.rvmd``, which importing this package registers.

Each method only delegates. It imports what it needs when it is called, so that ``import rvmd_dask``
does not load Dask.
"""

from rvmd_dask.accessor.result_methods import DatasetMethods
from rvmd_dask.accessor.snapshot_methods import SnapshotMethods, TreeMethods

__all__ = ["DatasetMethods", "SnapshotMethods", "TreeMethods"]
