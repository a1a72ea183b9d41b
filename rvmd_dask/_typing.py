"""How users name places."""

import os
from collections.abc import Mapping
from typing import Any

PathLike = str | os.PathLike[str]
StorageOptions = Mapping[str, Any] | None
