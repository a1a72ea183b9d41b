"""A rough prediction of the time to prepare and solve, by which the operator is chosen."""

from collections.abc import Sequence

from rvmd_dask.engine.field import Field
from rvmd_dask.solver.problem.operators import block_width

# Of one core.
_BYTES_PER_SECOND = 3e8
_FLOPS = {"single": 8e10, "double": 4e10}
_ENTRIES_PER_SECOND = 5e8  # of an operator in this process, in a product with some ten rows

_PRODUCTS, _PASSES = 150, 5  # in a usual solve, with the operator at hand and streamed
_SECONDS_PER_PASS, _SECONDS_PER_SNAPSHOT = 0.5, 5e-4  # for the scheduler, and for the model of G


def seconds(
    method: str, precision: str, fields: Sequence[Field], visits: int, threads: int
) -> float:
    length, points = fields[0].length, sum(field.points for field in fields)
    read = visits * sum(int(field.data.nbytes) for field in fields) / _BYTES_PER_SECOND / threads
    per_row = length * points / _FLOPS[precision] / threads
    if method == "streaming":
        one = read + 4 * block_width(length) * per_row + _SECONDS_PER_PASS
        return _PASSES * one + _SECONDS_PER_SNAPSHOT * length
    if method == "gram":
        return read + length * per_row + _PRODUCTS * length**2 / _ENTRIES_PER_SECOND
    return read + _PRODUCTS * 2 * length * points / _ENTRIES_PER_SECOND
