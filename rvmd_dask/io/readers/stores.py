"""Zarr stores that can be read but not listed, as on most web servers and many public buckets."""

import json
from collections.abc import AsyncIterator
from typing import Any

from zarr.abc.store import Store
from zarr.storage import WrapperStore

from rvmd_dask.common.locations import Location
from rvmd_dask.common.retrying import is_permission_error, is_transient

ZARR_METADATA = ("zarr.json", ".zgroup", ".zarray")
_OPTIONAL_KEYS = (*ZARR_METADATA, ".zattrs", ".zmetadata")  # Zarr probes for all of these


class UnlistableStore(WrapperStore):
    """A store that lists only the given ``paths``, since its server lists nothing.

    Such a server may deny access to keys that do not exist, so denied metadata counts as absent.
    """

    def __init__(self, store: Store, paths: tuple[str, ...] = ()) -> None:
        super().__init__(store)
        self._paths = paths

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        try:
            return await super().get(key, *arguments, **options)
        except Exception as error:
            if is_permission_error(error) and key.rpartition("/")[2] in _OPTIONAL_KEYS:
                return None
            raise

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        start = f"{prefix.strip('/')}/".lstrip("/")
        below = (path.removeprefix(start) for path in self._paths if path.startswith(start))
        for name in dict.fromkeys(path.partition("/")[0] for path in below):
            yield name


def open_store(location: Location, paths: list[str]) -> Store:
    """Return the Zarr store at ``location``.

    If it cannot be listed, it shows only the arrays at ``paths`` and their coordinates.
    """
    if location.is_local or _can_be_listed(location):
        return location.store()
    wanted = list(paths)
    for path in wanted:  # which grows, to take in the coordinates of coordinates
        group = path[: path.rfind("/") + 1]
        named = [group + name for name in _coordinate_names(location / path)]
        wanted += [each for each in dict.fromkeys(named) if each not in wanted]
    return UnlistableStore(location.store(), tuple(wanted))


def _can_be_listed(location: Location) -> bool:
    try:
        return any(not name.startswith("?") for name in location.sizes())
    except Exception as error:
        if is_transient(error):
            raise
        return False


def _coordinate_names(array: Location) -> list[str]:
    """Return the dimensions and the CF coordinates that an array's metadata names."""
    if (name := array.first_existing("zarr.json", ".zattrs")) is None:
        return []
    metadata = json.loads((array / name).read())
    attrs = metadata.get("attributes", metadata)
    dims = metadata.get("dimension_names") or attrs.get("_ARRAY_DIMENSIONS", [])
    return [*filter(None, dims), *str(attrs.get("coordinates", "")).split()]
