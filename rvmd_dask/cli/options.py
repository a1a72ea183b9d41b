"""The groups of options that several subcommands pass on."""

from typing import Any

READER_OPTIONS = (
    "var",
    "group",
    "time_axis",
    "time_column",
    "encoding",
    "dt",
    "time",
    "isel",
    "shape",
    "order",
)
CLUSTER_OPTIONS = ("scheduler", "workers", "memory_limit")


def pop_options(options: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: options.pop(name) for name in names if name in options}
