"""Reduced-order variational mode decomposition for data larger than memory.

Importing this package registers ``.rvmd`` on xarray's DataArray and Dataset. Begin with
``help(xarray.Dataset.rvmd.decompose)``. That accessor and the names in ``__all__`` are the whole
public interface; submodules may change in any release.
"""

import importlib
from typing import TYPE_CHECKING, Any

from rvmd_dask import accessor as _accessor  # noqa: F401
from rvmd_dask._version import __version__
from rvmd_dask.common.errors import RVMDWarning
from rvmd_dask.common.keywords import Sweep

if TYPE_CHECKING:
    from rvmd_dask.io.readers import open_snapshots
    from rvmd_dask.workflow.plan import Plan
    from rvmd_dask.workflow.prepared import Prepared

__all__ = ["Plan", "Prepared", "RVMDWarning", "Sweep", "__version__", "open_snapshots"]

# These are imported on first use: they load Dask and Zarr, which takes twice as long as xarray.
_ON_DEMAND = {
    "Plan": "rvmd_dask.workflow.plan",
    "Prepared": "rvmd_dask.workflow.prepared",
    "open_snapshots": "rvmd_dask.io.readers",
}


def __getattr__(name: str) -> Any:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_ON_DEMAND[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
