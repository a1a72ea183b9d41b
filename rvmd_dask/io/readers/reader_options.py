"""The options that ``open_snapshots`` passes to every reader."""

from dataclasses import dataclass

from rvmd_dask.inputs.provenance import Provenance


@dataclass(frozen=True)
class ReaderOptions:
    """The keywords of ``open_snapshots``, with ``var`` as the list ``names``."""

    names: list[str]
    group: str | None
    dim: str | None
    time_axis: int | None
    time_column: int | str | None
    dt: float | None
    time: slice | None
    shape: tuple[int, ...] | None
    encoding: str | None
    provenance: Provenance  # an output: the readers record in it how they read the files
