"""Reduced-order variational mode decomposition for data larger than memory.

Importing this package registers ``.rvmd`` on xarray's DataArray and Dataset. The names in
``__all__`` and that accessor are the whole public interface; submodules may change in any release.
"""

from rvmd_dask import accessor as _accessor  # noqa: F401
from rvmd_dask._version import __version__
from rvmd_dask.engine.forecast import Plan
from rvmd_dask.errors import RVMDWarning
from rvmd_dask.io.readers import open_snapshots
from rvmd_dask.prepared import Prepared
from rvmd_dask.request import Sweep

__all__ = ["Plan", "Prepared", "RVMDWarning", "Sweep", "__version__", "open_snapshots"]
