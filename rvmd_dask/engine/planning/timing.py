"""A rough prediction of the time to prepare and solve, by which the operator is chosen."""

from collections.abc import Sequence

from rvmd_dask.engine.field import Field

# Of one core.
_BYTES_PER_SECOND = 3e8
_FLOPS = {"single": 8e10, "double": 4e10}
_ENTRIES_PER_SECOND = 5e8  # of an operator in this process, in a product with some ten rows

_PRODUCTS = 150  # in a usual solve, with the operator at hand
_FLOPS_PER_VECTOR = 8  # and value: two products in each of up to two refinements
_SECONDS_TO_REFINE, _SECONDS_PER_SNAPSHOT = 1.5, 2e-4  # for the scheduler, and for the model of G


def seconds(
    method: str, precision: str, fields: Sequence[Field], reads: float, vectors: int, threads: int
) -> float:
    """``reads`` are those of the whole job, and ``vectors`` the vectors of a refinement."""
    length, points = fields[0].length, sum(field.points for field in fields)
    read = reads * sum(int(field.data.nbytes) for field in fields) / _BYTES_PER_SECOND / threads
    per_flop = length * points / _FLOPS[precision] / threads  # for each value
    if method == "streaming":
        solve = _SECONDS_TO_REFINE + _SECONDS_PER_SNAPSHOT * length
        return read + _FLOPS_PER_VECTOR * vectors * per_flop + solve
    if method == "gram":
        return read + length * per_flop + _PRODUCTS * length**2 / _ENTRIES_PER_SECOND
    return read + _PRODUCTS * 2 * length * points / _ENTRIES_PER_SECOND
