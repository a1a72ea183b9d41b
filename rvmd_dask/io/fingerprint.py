"""A cheap check that data has not changed, from the hashes of a few chunks."""

import functools
import hashlib
import operator
from collections.abc import Sequence

import numpy as np

from rvmd_dask.engine import tiling
from rvmd_dask.engine.graphs.graph import Graph, Job
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source

_MANY_CHUNKS = 16  # arbitrary


def sample(chunks: tiling.Chunks) -> list[tiling.Slices]:
    """Return the slices of the middle chunk and, if there are many, of the first and the last."""
    spans = [tiling.spans([size for size in sizes if size]) for sizes in chunks]
    fractions = (0.5,) if tiling.chunk_count(chunks) < _MANY_CHUNKS else (0, 0.5, 1)
    return [
        tuple(axis[round(fraction * (len(axis) - 1))] for axis in spans) for fraction in fractions
    ]


def digest(values: np.ndarray) -> str:
    """Return a SHA-256 of the values that ignores their byte order and the bits of a NaN."""
    canonical = np.where(values == values, values, np.nan)
    if canonical.dtype.char in "gG":  # extended precision has bytes that hold no value
        canonical = canonical.astype(complex)
    little = canonical.dtype.newbyteorder("<")
    return hashlib.sha256(np.ascontiguousarray(canonical, little).data).hexdigest()


def digests(source: Source, all_slices: Sequence[tiling.Slices]) -> list[str]:
    """Return the digest of each part. The parts are read and hashed on the workers."""
    graph = Graph([source])
    keys = [
        graph.add_job("fingerprint", Job(functools.partial(_digest_of, loader), [loader]))
        for loader in map(source.loader, all_slices)
    ]
    return list(graph.compute(graph.tree_reduce(operator.add, keys)))


def _digest_of(loader: Loadable, shared: Shared) -> list[str]:
    return [digest(loader.load(shared))]
