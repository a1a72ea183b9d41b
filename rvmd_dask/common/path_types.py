"""The types of paths and of storage options.

They are not in ``keywords``, which loads xarray, because the engine must not do so.
"""

import os
from collections.abc import Mapping
from typing import Any

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
