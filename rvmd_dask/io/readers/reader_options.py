"""What the user has said about the files."""

from dataclasses import dataclass

from rvmd_dask.inputs.provenance import Provenance


@dataclass(frozen=True)
class ReaderOptions:
    names: list[str]
    group: str | None
    dim: str | None
    time_axis: int | None
    time_column: int | str | None
    dt: float | None
    time: slice | None
    shape: tuple[int, ...] | None
    provenance: Provenance  # which the readers fill in
