"""The base of the methods of ``.rvmd`` that apply to a result."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rvmd_dask.accessor.snapshot_methods import SnapshotMethods

if TYPE_CHECKING:
    from rvmd_dask.results.result import Result


class ResultAccess(SnapshotMethods):
    def _result(self) -> Result:
        from rvmd_dask.results.result import Result

        return Result(self._data)
