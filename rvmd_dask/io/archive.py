"""A file of named arrays with a JSON header, replaced whole or not at all."""

import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from rvmd_dask.common.locations import Location


def write(file: Location, header: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> None:
    content: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), "u1"), **arrays}
    buffer = io.BytesIO()
    np.savez(buffer, **content)
    file.replace(buffer.getvalue())


def parse(stored: bytes) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Zip's checksums catch damage."""
    with np.load(io.BytesIO(stored), allow_pickle=False) as content:
        arrays = dict(content)
    return json.loads(arrays.pop("header").tobytes()), arrays
