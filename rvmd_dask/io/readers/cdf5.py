"""The length that a NetCDF file of the 64-bit data format (CDF-5) declares.

The NetCDF library reads zeros beyond the end of such a file, and does not tell its length.
"""

import math

from rvmd_dask.common.locations import Location

_ITEM_SIZES = (0, 1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8)  # in bytes, by NetCDF's code of the type


def declared_length(file: Location) -> int:
    """Return the position, in bytes, at which the last variable's values end."""
    with file.open() as stream:

        def read_integer(size: int = 8) -> int:
            if len(content := stream.read(size)) < size:
                raise ValueError("it ends within its header")
            return int.from_bytes(content, "big")

        def skip_values(item_size: int = 1) -> None:
            stream.seek(_padded(read_integer() * item_size), 1)

        def read_list() -> range:
            read_integer(4)  # the list's tag
            return range(read_integer())

        def skip_attributes() -> None:
            for _ in read_list():
                skip_values()
                skip_values(_ITEM_SIZES[read_integer(4)])

        read_integer(4)  # the signature
        n_records = read_integer()
        lengths = []
        # The start and the size of each variable; in one record, if it has the unlimited dimension.
        fixed_variables: list[tuple[int, int]] = []
        record_variables: list[tuple[int, int]] = []
        for _ in read_list():
            skip_values()
            lengths.append(read_integer())  # zero for the unlimited dimension
        skip_attributes()
        for _ in read_list():
            skip_values()
            shape = [lengths[read_integer()] for _ in range(read_integer())]
            skip_attributes()
            size = _ITEM_SIZES[read_integer(4)] * math.prod(filter(None, shape))
            read_integer()  # the padded size
            start = read_integer()
            variables = record_variables if 0 in shape else fixed_variables
            variables.append((start, size))
    sizes = [size for _, size in record_variables]
    # A record is padded only if it holds several variables.
    record = sum(map(_padded, sizes)) if len(sizes) > 1 else sum(sizes)
    last = [
        (start + (n_records - 1) * record, size) for start, size in record_variables if n_records
    ]
    return max((start + size for start, size in fixed_variables + last), default=0)


def _padded(size: int) -> int:
    """Round ``size`` up to a multiple of 4."""
    return size + -size % 4
