"""Writing Dask arrays into Zarr arrays of the same chunks.

Unlike ``dask.array.store``, this skips the chunks that are there already, so that a write can
resume, and it bounds the size of each graph.
"""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import dask.array as da
import numpy as np
import zarr

from rvmd_dask.common import progress
from rvmd_dask.common.retrying import retried
from rvmd_dask.engine import tiling
from rvmd_dask.engine.graphs.graph import Graph, Job, noop
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source
from rvmd_dask.engine.prefetch import prefetched
from rvmd_dask.engine.reachability import ReachabilityCheck
from rvmd_dask.engine.resources import chunk_bytes

_CHUNKS_PER_GRAPH = 4096
# A job writes a sixteenth of Dask's chunk size, since all its chunks must be on one worker. This
# and the other two limits are arbitrary.
_JOBS_PER_CHUNK = 16
_PREFETCH_BYTES = 2**25


@dataclass(frozen=True)
class Copy:
    """A Dask array and the Zarr array that it is written to.

    ``space`` names the last axes. Arrays with the same names may share tasks, and are written
    together.
    """

    values: da.Array
    target: zarr.Array
    space: tuple[Hashable, ...]

    def all_slices(self) -> dict[str, tiling.Slices]:
        """Return the slices of each chunk, by its key in the store."""
        indices, root = np.ndindex(self.values.numblocks), self.target.store_path
        keys = ((root / self.target.metadata.encode_chunk_key(index)).path for index in indices)
        return dict(zip(keys, tiling.all_slices(self.values.chunks), strict=True))


class _Chunk(NamedTuple):
    key: str
    copy: Copy
    source: Source
    slices: tiling.Slices

    @property
    def nbytes(self) -> int:
        return int(math.prod(tiling.shape_of(self.slices)) * self.copy.values.itemsize)

    @property
    def position(self) -> tuple[str, list[int]]:
        """Return a sort key that is equal for the chunks of all arrays at the same points."""
        in_space = self.slices[len(self.slices) - len(self.copy.space) :]
        return repr(self.copy.space), [span.start for span in in_space]


def write(
    copies: Sequence[Copy], present: set[str], output_check: ReachabilityCheck, show: bool | None
) -> None:
    """Write the chunks whose keys are not in ``present``."""
    sources = [Source(each.values, inline=False, optimize=False) for each in copies]
    chunks = [
        _Chunk(key, copy, source, slices)
        for copy, source in zip(copies, sources, strict=True)
        for key, slices in copy.all_slices().items()
    ]
    pending = [chunk for chunk in chunks if chunk.key not in present]
    if not pending:
        return
    pending.sort(key=lambda chunk: chunk.position)
    done = len(chunks) - len(pending)
    size = sum(int(each.values.nbytes) for each in copies)
    job_bytes = chunk_bytes() // _JOBS_PER_CHUNK
    with progress.byte_bar(show, "writing", size, len(chunks), done) as advance:
        for batch in _grouped(pending, lambda _: 1, _CHUNKS_PER_GRAPH):
            groups = list(_grouped(batch, lambda chunk: chunk.nbytes, job_bytes))
            ends = list(itertools.accumulate(map(len, groups), initial=done))

            def on_progress(count: int, _: None, ends: list[int] = ends) -> None:
                advance(ends[count])

            jobs = [_write_job(group) for group in groups]
            Graph(sources, 1, [output_check]).total("write", jobs, noop, None, on_progress)
            done += len(batch)


def _grouped(
    chunks: list[_Chunk], size: Callable[[_Chunk], int], limit: int
) -> Iterator[list[_Chunk]]:
    """Yield groups of chunks whose total ``size`` is about ``limit`` at most.

    Chunks at the same points stay together, or the input at those points would be read twice.
    """
    group: list[_Chunk] = []
    total = 0
    for _, same_points in itertools.groupby(chunks, key=lambda chunk: chunk.position):
        together = list(same_points)
        more = sum(map(size, together))
        if group and total + more > limit:
            yield group
            group, total = [], 0
        group += together
        total += more
    yield group


def _write_job(chunks: list[_Chunk]) -> Job:
    puts = [(each.source.loader(each.slices), each.copy.target, each.slices) for each in chunks]
    return Job(functools.partial(_write_chunks, puts), [loader for loader, _, _ in puts])


def _write_chunks(
    puts: Sequence[tuple[Loadable, zarr.Array, tiling.Slices]], shared: Shared
) -> None:
    """Write the chunks concurrently, as far as their compressed copies stay small."""
    writes = (
        functools.partial(retried, functools.partial(target.__setitem__, at, loader.load(shared)))
        for loader, target, at in puts
    )
    largest = max(math.prod(loader.shape) * target.dtype.itemsize for loader, target, _ in puts)
    for _ in prefetched(writes, _PREFETCH_BYTES // largest if len(puts) > 1 else 0):
        pass
