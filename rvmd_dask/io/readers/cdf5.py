"""The length that a NetCDF file of the 64-bit data format (CDF-5) declares.

The NetCDF library reads zeros beyond the end of such a file, and does not tell its length.
"""

import math

from rvmd_dask.common.locations import Location

_ITEM_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # bytes, by the number of the type


def declared_length(file: Location) -> int:
    """Return the position, in bytes, at which the last variable's values end."""
    with file.open() as stream:

        def number(size: int = 8) -> int:
            if len(content := stream.read(size)) < size:
                raise ValueError("it ends within its header")
            return int.from_bytes(content, "big")

        def skip(item_size: int = 1) -> None:
            stream.seek(_padded(number() * item_size), 1)

        def entries() -> range:
            number(4)  # the list's tag
            return range(number())

        def skip_attributes() -> None:
            for _ in entries():
                skip()
                skip(_ITEM_SIZES[number(4)])

        number(4)
        n_records, lengths = number(), []
        fixed, in_records = list[tuple[int, int]](), list[tuple[int, int]]()  # starts and sizes
        for _ in entries():
            skip()
            lengths.append(number())  # zero for the unlimited dimension
        skip_attributes()
        for _ in entries():
            skip()
            shape = [lengths[number()] for _ in range(number())]
            skip_attributes()
            size = _ITEM_SIZES[number(4)] * math.prod(filter(None, shape))
            _, start = number(), number()
            (in_records if 0 in shape else fixed).append((start, size))
    sizes = [size for _, size in in_records]
    record = sum(map(_padded, sizes)) if len(sizes) > 1 else sum(sizes)
    last = [(start + (n_records - 1) * record, size) for start, size in in_records if n_records]
    return max((start + size for start, size in fixed + last), default=0)


def _padded(size: int) -> int:
    return size + -size % 4
