"""Computing φ from blocks, since filling a point's gaps needs all its times.

The same read sums the inner products over the real values alone, which measure the modes' fit.
"""

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from dask.typing import Key

from rvmd_dask.engine import tiling
from rvmd_dask.engine.graphs.graph import Graph, Job
from rvmd_dask.engine.graphs.source import Shared
from rvmd_dask.engine.phi import from_input
from rvmd_dask.engine.planning.design import Layout
from rvmd_dask.engine.reductions import gaps
from rvmd_dask.engine.reductions.kernels import Block


def phi_and_mean(
    layout: Layout, blocks: Sequence[Block], graph: Graph, rows: np.ndarray
) -> from_input.Patterns:
    """Return the lazy patterns for the ``rows`` of ``from_input.weight_rows``."""
    weights, name = graph.constant(rows), f"rvmd-phi-{graph.token}"
    sums = []
    for place, block in zip(tiling.all_indices(layout.tiles), blocks, strict=True):
        both = graph.add_job(
            "phi-sum", Job(functools.partial(phi_of_block, block), block.loaders), weights
        )
        graph.add_task("phi", operator.itemgetter(0), both, key=(name, 0, *place))
        sums.append(graph.add_task("observed", operator.itemgetter(1), both))
    total, count = graph.tree_reduce(operator.add, sums), len(rows)
    layers, other = graph.to_high_level_graph(name), f"rvmd-observed-{graph.token}"
    stacked = da.Array(layers, name, ((count,), *layout.tiles), dtype=rows.dtype)
    last: dict[Key, Any] = {
        (other, 0, 0, 0): Task((other, 0, 0, 0), gaps.unpack_hermitian, TaskRef(total))
    }
    observed = da.Array(
        HighLevelGraph({**layers.layers, other: last}, {**layers.dependencies, other: {name}}),
        other,
        ((layout.field.length,), (count,), (count,)),
        dtype=rows.dtype,
    )
    return from_input.split_phi_and_mean(layout.field, stacked, observed)


def phi_of_block(block: Block, shared: Shared, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return φ with the mean as a last row, (K + 1, *tile), and the block's inner products.

    Those are one packed matrix of order K + 1 for each snapshot, summed over its real values. The
    first K vectors are the φ, and the last is the centred snapshot.
    """
    preprocessing = replace(block.preprocessing, is_single=False)
    snapshot_weights = preprocessing.snapshot_weights(rows.shape[1])
    count = len(rows)
    last = np.triu_indices(count)[1] == count - 1  # the last column of a packed matrix
    observed = np.zeros((len(snapshot_weights), gaps.packed_size(count)), rows.dtype)
    pieces = []
    for panel, weight, _ in replace(block, preprocessing=preprocessing).panels(shared):
        seen = np.isfinite(panel)
        gaps.fill(panel, weight, preprocessing)
        panel[snapshot_weights == 0] = 0
        stacked = rows @ panel
        stacked[-1] *= 1 / snapshot_weights.sum() if preprocessing.center else 0
        pieces.append(stacked)
        is_used = np.isfinite(stacked[-1]) & (weight > 0)
        for points in gaps.batches(np.flatnonzero(is_used), max(len(panel), count**2)):
            patterns, present = stacked[:, points], seen[:, points] * weight[points]
            anomaly = panel[:, points] - patterns[-1]
            sums = present @ gaps.packed_products(patterns).T
            sums[:, last] = (present * anomaly) @ patterns.conj().T
            sums[:, -1] = (present * np.abs(anomaly) ** 2).sum(axis=1)
            observed += sums
    (tile,) = block.parts
    return np.concatenate(pieces, axis=1).reshape(count, *tiling.shape_of(tile)), observed
