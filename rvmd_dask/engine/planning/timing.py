"""A rough model of the time to prepare and solve, which serves only to compare the methods."""

from collections.abc import Sequence

from rvmd_dask.engine.field import Field

# Rough rates of one core. Other machines differ, but only the ranking of the methods matters.
_BYTES_PER_SECOND = 3e8
_FLOPS = {"single": 8e10, "double": 4e10}
_ENTRIES_PER_SECOND = 5e8  # of G or the snapshots, multiplied with about ten rows

_PRODUCTS = 150  # products with G in a typical exact solve
_FLOPS_PER_VECTOR = 8  # per value: two products in each of up to two refinements
# A streamed solve has a fixed cost for scheduling, and one per snapshot for its model of G.
_SECONDS_TO_REFINE, _SECONDS_PER_SNAPSHOT = 1.5, 2e-4


def seconds(
    method: str, precision: str, fields: Sequence[Field], reads: float, vectors: int, threads: int
) -> float:
    """Predict the seconds of a job with ``reads`` passes in all, and ``vectors`` per refinement."""
    length, points = fields[0].length, sum(field.points for field in fields)
    read = reads * sum(int(field.data.nbytes) for field in fields) / _BYTES_PER_SECOND / threads
    per_flop = length * points / _FLOPS[precision] / threads  # seconds at one flop per value
    if method == "streaming":
        solve = _SECONDS_TO_REFINE + _SECONDS_PER_SNAPSHOT * length
        return read + _FLOPS_PER_VECTOR * vectors * per_flop + solve
    if method == "gram":
        return read + length * per_flop + _PRODUCTS * length**2 / _ENTRIES_PER_SECOND
    return read + _PRODUCTS * 2 * length * points / _ENTRIES_PER_SECOND
