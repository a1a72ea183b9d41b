"""A cheap check that data is still what it was."""

import functools
import hashlib
import operator
from collections.abc import Sequence

import numpy as np

from rvmd_dask.engine import tiling
from rvmd_dask.engine.graphs.graph import Graph, Job
from rvmd_dask.engine.graphs.source import Loadable, Shared, Source

_MANY_CHUNKS = 16


def sample(chunks: tiling.Chunks) -> list[tiling.Slices]:
    """The middle chunk and, where there are many, the first and the last."""
    spans = [tiling.spans([size for size in sizes if size]) for sizes in chunks]
    fractions = (0.5,) if tiling.chunk_count(chunks) < _MANY_CHUNKS else (0, 0.5, 1)
    return [
        tuple(axis[round(fraction * (len(axis) - 1))] for axis in spans) for fraction in fractions
    ]


def digest(values: np.ndarray) -> str:
    """Of the values, whatever their byte order and kind of NaN."""
    canonical = np.where(values == values, values, np.nan)
    little = canonical.dtype.newbyteorder("<")
    return hashlib.sha256(np.ascontiguousarray(canonical, little).data).hexdigest()


def digests(source: Source, all_slices: Sequence[tiling.Slices]) -> list[str]:
    """Read those parts on the workers; only their digests come back."""
    graph = Graph([source])
    keys = [
        graph.add_job("fingerprint", Job(functools.partial(_digest_of, loader), [loader]))
        for loader in map(source.loader, all_slices)
    ]
    return list(graph.compute(graph.tree_reduce(operator.add, keys)))


def _digest_of(loader: Loadable, shared: Shared) -> list[str]:
    return [digest(loader.load(shared))]
