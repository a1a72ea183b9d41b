"""What a reader found out about the files, for the description of their data."""

from dataclasses import dataclass, field
from typing import Self

import xarray as xr

_KEY = "rvmd_provenance"  # in the encoding


@dataclass
class Provenance:
    """A reader's findings, which travel in the encoding of the Dataset that it returns."""

    format: str = ""
    named: list[str] = field(default_factory=list)  # the variables that the user asked for
    # How the times, the points and the missing values were found, if the Dataset cannot show it.
    time: str = ""
    space: str = ""
    missing: str = ""
    passed_over: dict[str, str] = field(default_factory=dict)  # the reason for each name
    warnings: list[str] = field(default_factory=list)  # these have been issued already

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset) -> Self:
        """Return the provenance that is attached to the data, or an empty one."""
        return data.encoding.get(_KEY) or cls()

    def attach(self, data: xr.Dataset) -> None:
        data.encoding = data.encoding | {_KEY: self}
        if self.warnings:  # a variable that is taken out of the Dataset keeps only its own encoding
            for each in data.data_vars.values():
                each.encoding = each.encoding | {_KEY: Provenance(warnings=self.warnings)}
