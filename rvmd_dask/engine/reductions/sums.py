"""The named sums that tasks return, and how they are combined."""

import numpy as np

Sums = dict[str, np.ndarray]


def add(left: Sums, right: Sums) -> Sums:
    """Combine the sums of two tasks into new ones, since Dask may use the inputs again.

    Entries are added, except "snapshots" and those whose prefix asks for a minimum or a maximum.
    """
    joined = left | right
    for name in left.keys() & right.keys():
        if name == "snapshots":
            joined[name] = np.concatenate([left[name], right[name]])
        elif name.startswith("lowest_"):  # a value and its position
            joined[name] = min(left[name], right[name], key=tuple)
        elif name.startswith("earliest_"):
            joined[name] = np.minimum(left[name], right[name])
        elif name.startswith("highest_"):
            joined[name] = np.maximum(left[name], right[name])
        else:
            joined[name] = left[name] + right[name]
    return joined


def piece(name: str, times: slice) -> str:
    """Return the key of the part of the sum ``name`` (time, ...) that covers only those times."""
    return f"{name}@{times.start}"


def joined(sums: Sums, length: int) -> Sums:
    """Return the sums with all pieces in their places in arrays (``length``, ...) of doubles."""
    whole: Sums = {}
    for key, value in sums.items():
        name, _, start = key.partition("@")
        if not start:
            whole[name] = value
            continue
        if name not in whole:
            whole[name] = np.zeros((length, *value.shape[1:]), np.result_type(value, float))
        whole[name][int(start) : int(start) + len(value)] = value
    return whole
