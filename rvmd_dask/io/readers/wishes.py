"""What the user has said about the files."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Wishes:
    names: list[str]
    group: str | None
    dim: str | None
    time_axis: int | None
    time_column: int | str | None
    dt: float | None
    time: slice | None
    is_one_of_many: bool
