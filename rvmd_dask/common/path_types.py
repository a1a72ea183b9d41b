"""How users name places. Apart from the keywords, since the engine must not load xarray."""

import os
from collections.abc import Mapping
from typing import Any

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
