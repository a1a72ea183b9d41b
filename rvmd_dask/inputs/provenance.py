"""What a reader found out about the files, for the description of their data."""

from dataclasses import dataclass, field
from typing import Self

import xarray as xr

_KEY = "rvmd_provenance"  # in a Dataset's encoding


@dataclass
class Provenance:
    format: str = ""
    named: list[str] = field(default_factory=list)  # the variables that the user asked for
    # The evidence, where it lay in the files and the Dataset no longer shows it.
    time: str = ""
    space: str = ""
    missing: str = ""
    passed_over: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset) -> Self:
        return data.encoding.get(_KEY) or cls()

    def attach(self, data: xr.Dataset) -> None:
        data.encoding = data.encoding | {_KEY: self}
