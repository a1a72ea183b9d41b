"""Replacing some arrays of a Zarr store in place, so that a kill leaves the old store or the new.

Readers take all metadata from the store's root, which is one file and is replaced atomically.
Zarr has two ways to name chunks. Each array alternates between them, so its new chunks never
overwrite those that the old root refers to. That needs no rename, and so suits object stores too.
"""

import contextlib
import json
import warnings
from collections.abc import Iterator
from typing import Any

import locket
import xarray as xr
import zarr
import zarr.errors

from rvmd_dask.common.locations import Location
from rvmd_dask.io.draft import ROOT_METADATA

_OTHER_NAMING = {
    "default": {"name": "v2", "configuration": {"separator": "."}},
    "v2": {"name": "default", "configuration": {"separator": "/"}},
}


class Amendment:
    """A Zarr store whose arrays are to be replaced. Make it before the store is read."""

    def __init__(self, store: Location) -> None:
        if not (store / ROOT_METADATA).exists():
            raise ValueError(
                f"{store} is no Zarr store of format 3, so it cannot be changed safely in place. "
                "Copy it with modes.drop_encoding().to_zarr(path, zarr_format=3)."
            )
        self._store, self._root = store, (store / ROOT_METADATA).read()

    @classmethod
    @contextlib.contextmanager
    def exclusive(cls, store: Location, array: str) -> Iterator["Amendment"]:
        """Hold a lock in the directory of that ``array``, if the store is on a file system."""
        with contextlib.ExitStack() as stack:
            if store.is_local and (store / array).exists():
                try:
                    stack.enter_context(locket.lock_file((store / array / "lock").path, timeout=0))
                except locket.LockError:
                    raise OSError(
                        f"Another process is updating {store}. Try again later."
                    ) from None
            yield cls(store)

    def commit(self, changed: xr.Dataset, removed: set[str]) -> None:
        """Write the variables and attributes of ``changed``, and drop the ``removed`` arrays."""
        root = json.loads(self._root)
        arrays = self._arrays(root)
        self._publish(arrays, changed)  # in case the last run was killed before it had done so
        files = _encoded(changed, arrays)
        for key, content in files.items():
            if not key.endswith(ROOT_METADATA):
                (self._store / key).parent.make_directory()
                (self._store / key).replace(content)
        arrays |= {str(n): json.loads(files[f"{n}/{ROOT_METADATA}"]) for n in changed.variables}
        # xarray lists here the coordinates that belong to no variable, such as a mesh.
        loose = {n: v for n, v in root["attributes"].items() if n == "coordinates"}
        root["attributes"] = json.loads(files[ROOT_METADATA])["attributes"] | loose
        kept = {name: each for name, each in arrays.items() if name not in removed}
        root["consolidated_metadata"] = {
            "kind": "inline",
            "must_understand": False,
            "metadata": kept,
        }
        if (self._store / ROOT_METADATA).read() != self._root:
            raise OSError(f"Another process has changed {self._store} meanwhile. Try again.")
        (self._store / ROOT_METADATA).replace(json.dumps(root, indent=2).encode())
        self._publish(kept, changed)
        for name in removed:
            (self._store / name).remove()

    def _arrays(self, root: dict[str, Any]) -> dict[str, Any]:
        """Return the metadata of each array, by its name."""
        if root.get("consolidated_metadata"):
            return dict(root["consolidated_metadata"]["metadata"])
        files = {name: self._store / name / ROOT_METADATA for name in self._store.sizes()}
        return {name: json.loads(file.read()) for name, file in files.items() if file.exists()}

    def _publish(self, arrays: dict[str, Any], changed: xr.Dataset) -> None:
        """Copy the root's metadata to the arrays' own files, for readers that look there."""
        for name in arrays.keys() & changed.variables.keys():
            (self._store / name / ROOT_METADATA).replace(json.dumps(arrays[name]).encode())


def _encoded(changed: xr.Dataset, arrays: dict[str, Any]) -> dict[str, bytes]:
    """Return the files of ``changed`` as a store, with chunk names unlike those of ``arrays``."""
    encoding = {
        name: {"chunk_key_encoding": _OTHER_NAMING[arrays[name]["chunk_key_encoding"]["name"]]}
        for name in arrays.keys() & changed.variables.keys()
    }
    files: dict[str, Any] = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zarr.errors.UnstableSpecificationWarning)
        changed.drop_encoding().compute().to_zarr(
            zarr.storage.MemoryStore(files),
            encoding=encoding,
            zarr_format=3,
            consolidated=False,
            write_empty_chunks=True,  # or an older chunk of that name would show through
        )
    return {key: content.to_bytes() for key, content in files.items()}
