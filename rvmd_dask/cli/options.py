"""The groups of options that several subcommands pass on."""

from typing import Any

_READER_OPTIONS = (
    *("var", "time", "isel", "group", "time_axis", "time_column"),
    *("encoding", "dt", "shape", "order"),
)


def pop_options(options: dict[str, Any], *names: str) -> dict[str, Any]:
    return {name: options.pop(name) for name in names if name in options}


def pop_reader_options(options: dict[str, Any]) -> dict[str, Any]:
    """Take out the keywords of ``open_snapshots``, but leave those that ``decompose`` has too."""
    shared = {name: options[name] for name in ("dim", "storage_options") if name in options}
    reader = pop_options(options, *_READER_OPTIONS)
    return reader | shared | {"isel": dict(reader.get("isel", ()))}


def pop_cluster_options(options: dict[str, Any]) -> dict[str, Any]:
    return pop_options(options, "scheduler", "workers", "memory_limit")
