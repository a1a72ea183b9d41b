"""Writing Dask arrays into Zarr arrays of the same chunks, a bounded graph at a time."""

import functools
import itertools
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
import zarr

from rvmd_dask import progress
from rvmd_dask.engine import tiling
from rvmd_dask.engine.graphs.graph import Graph, Job, nothing
from rvmd_dask.engine.graphs.landmarks import Landmark
from rvmd_dask.engine.graphs.source import Loader, Shared, Source
from rvmd_dask.retrying import retried

_CHUNKS_PER_GRAPH = 4096


@dataclass(frozen=True)
class Copy:
    """``space`` names the last axes, along which arrays that share their tasks line up."""

    values: da.Array
    target: zarr.Array
    space: tuple[Hashable, ...]

    def all_slices(self) -> dict[str, tiling.Slices]:
        """By the chunk's key in the store."""
        indices, root = np.ndindex(self.values.numblocks), self.target.store_path
        keys = ((root / self.target.metadata.encode_chunk_key(index)).path for index in indices)
        return dict(zip(keys, tiling.all_slices(self.values.chunks), strict=True))


def write(copies: Sequence[Copy], present: set[str], place: Landmark, show: bool | None) -> None:
    """Write the chunks whose keys are not ``present``."""
    sources = [Source(each.values, inline=False, optimize=False) for each in copies]
    chunks = [
        (_position(copy, slices), key, copy, source, slices)
        for copy, source in zip(copies, sources, strict=True)
        for key, slices in copy.all_slices().items()
    ]
    pending = sorted((each for each in chunks if each[1] not in present), key=lambda each: each[0])
    if not pending:
        return
    done, size = len(chunks) - len(pending), sum(int(each.values.nbytes) for each in copies)
    with progress.of_bytes(show, "writing", size, len(chunks), done) as advance:
        for batch in _batches(pending):
            jobs = []
            for _, _, copy, source, slices in batch:
                loader = source.loader(slices)
                jobs.append(Job(functools.partial(_put, loader, copy.target, slices), [loader]))

            def watch(count: int, _: None, before: int = done) -> None:
                advance(before + count)

            Graph(sources, 1, [place]).total("write", jobs, nothing, None, watch)
            done += len(batch)


def _position(copy: Copy, slices: tiling.Slices) -> tuple[str, list[int]]:
    return repr(copy.space), [span.start for span in slices[len(slices) - len(copy.space) :]]


def _batches(chunks: list[tuple]) -> Iterator[list[tuple]]:
    """Chunks at the same points stay together, or those points would be read twice."""
    batch: list[tuple] = []
    for _, together in itertools.groupby(chunks, key=lambda each: each[0]):
        if len(batch) >= _CHUNKS_PER_GRAPH:
            yield batch
            batch = []
        batch += together
    yield batch


def _put(loader: Loader, target: zarr.Array, slices: tiling.Slices, shared: Shared) -> None:
    retried(functools.partial(target.__setitem__, slices, loader.load(shared)))
