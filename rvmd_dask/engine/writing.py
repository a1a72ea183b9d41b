"""Writing Dask arrays into Zarr arrays of the same chunks, a bounded graph at a time."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass

import dask.array as da
import numpy as np
import zarr

from rvmd_dask.common import progress
from rvmd_dask.common.retrying import retried
from rvmd_dask.engine import tiling
from rvmd_dask.engine.graphs.graph import Graph, Job, noop
from rvmd_dask.engine.graphs.reachability import ReachabilityCheck
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source
from rvmd_dask.engine.prefetch import prefetched
from rvmd_dask.engine.resources import chunk_bytes

_CHUNKS_PER_GRAPH = 4096
_JOBS_PER_CHUNK = 16  # of Dask's size: a job's chunks must all be on one worker
_PREFETCH_BYTES = 2**25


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


def write(
    copies: Sequence[Copy], present: set[str], output_check: ReachabilityCheck, show: bool | None
) -> None:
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
        for batch in _grouped(pending, lambda _: 1, _CHUNKS_PER_GRAPH):
            jobs, ends = [], [done]
            for group in _grouped(batch, _size, chunk_bytes() // _JOBS_PER_CHUNK):
                puts = [(source.loader(at), copy.target, at) for _, _, copy, source, at in group]
                jobs.append(Job(functools.partial(_write_chunks, puts), [put[0] for put in puts]))
                ends.append(ends[-1] + len(group))

            def on_progress(count: int, _: None, ends: list[int] = ends) -> None:
                advance(ends[count])

            Graph(sources, 1, [output_check]).total("write", jobs, noop, None, on_progress)
            done += len(batch)


def _size(chunk: tuple) -> int:
    _, _, copy, _, slices = chunk
    return int(math.prod(tiling.shape_of(slices)) * copy.values.itemsize)


def _position(copy: Copy, slices: tiling.Slices) -> tuple[str, list[int]]:
    return repr(copy.space), [span.start for span in slices[len(slices) - len(copy.space) :]]


def _grouped(
    chunks: list[tuple], size: Callable[[tuple], int], limit: int
) -> Iterator[list[tuple]]:
    """Chunks at the same points stay together, or those points would be read twice."""
    group: list[tuple] = []
    total = 0
    for _, same_points in itertools.groupby(chunks, key=lambda each: each[0]):
        together = list(same_points)
        more = sum(map(size, together))
        if group and total + more > limit:
            yield group
            group, total = [], 0
        group, total = group + together, total + more
    yield group


def _write_chunks(puts: list[tuple[Loadable, zarr.Array, tiling.Slices]], shared: Shared) -> None:
    """Side by side, as far as their compressed copies stay small."""
    writes = (
        functools.partial(retried, functools.partial(target.__setitem__, at, loader.load(shared)))
        for loader, target, at in puts
    )
    largest = max(math.prod(loader.shape) * target.dtype.itemsize for loader, target, _ in puts)
    for _ in prefetched(writes, _PREFETCH_BYTES // largest if puts[1:] else 0):
        pass
