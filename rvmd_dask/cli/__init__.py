"""The ``rvmd`` command."""

import atexit
import gc
import sys
from collections.abc import Sequence

from rvmd_dask._version import __version__
from rvmd_dask.cli.arguments import parser

_OUTPUTS = {
    "decompose": "OUT.zarr",
    "convert": "OUT.zarr",
    "filter": "OUT.zarr",
    "export": "OUT.vtu",
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status: 0, 1 for an error, or 130 after Ctrl-C.

    Wrong usage raises SystemExit with the status 2.
    """
    if arguments is None:  # this is the process's own command, which may tune the interpreter
        # Collecting garbage among the libraries' many objects would take a tenth of a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    root = parser()
    options = vars(root.parse_args(arguments))
    if options.pop("version", False):
        print("rvmd", __version__)
        return 0
    if not (command := options.get("command")):
        root.error("a command is needed, such as inspect, decompose, report or demo")
    if command in _OUTPUTS and not options.keys() & {"output", "dry_run"}:
        root.error(f"{command} needs -o {_OUTPUTS[command]}")
    try:
        # This loads Dask, which --help and errors of usage should not wait for.
        from rvmd_dask.cli.running import run

        return run(options)
    except KeyboardInterrupt:
        print("rvmd: interrupted", file=sys.stderr)
        return 130
