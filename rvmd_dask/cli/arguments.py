"""The arguments of the ``rvmd`` command.

Options that are not given are left out of the result, so that their defaults live in one place.
"""

import argparse
import json
import re
from collections.abc import Callable
from typing import Any, NoReturn

_STORE_HELP = "the Zarr store to write, a path or URL"
_RESULT_HELP = "a store written by 'rvmd decompose'"
_MODES_HELP = "how many (default: auto, those that stand out from the background)"


class _Parser(argparse.ArgumentParser):
    """A parser that omits the options that were not given, and reports an error in one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"rvmd: error: {message} (see '{self.prog} --help')\n")


def _parse_mode_count(text: str) -> int | str:
    try:
        return text if text == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a whole number or auto, not {text!r}") from None


def _parse_column(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _parse_init(text: str) -> str | list[float]:
    """Parse a list of frequencies; return any other text as the name of a start, or a path."""
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        return text


def _parse_time_span(text: str) -> slice:
    """Parse START:STOP into a slice of strings. Dates like 2024-01-31T12:00 keep their colons."""
    dated = r"\d{4}-\d\d.*?"
    found = re.fullmatch(rf"([^:]*):([^:]*)|({dated}|):({dated}|)", text)
    if found is None:
        raise argparse.ArgumentTypeError(f"expected START:STOP, START: or :STOP, not {text!r}")
    return slice(found[1] or found[3] or None, found[2] or found[4] or None)


def _parse_range(text: str) -> float | slice:
    try:
        ends = [float(each) if each else None for each in text.split(":", 1)]
        return slice(*ends) if ":" in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or LOW:HIGH, not {text!r}") from None


def _parse_isel(text: str) -> tuple[str, int | slice]:
    found = re.fullmatch(r"(.+)=(-?\d+|(?:-?\d+)?(?::(?:-?\d+)?){1,2})", text)
    if found is None:
        raise argparse.ArgumentTypeError(f"expected DIM=N or DIM=START:STOP[:STEP], not {text!r}")
    numbers = [int(each) if each else None for each in found[2].split(":")]
    return found[1], slice(*numbers) if ":" in found[2] else int(found[2])


def _parse_shape(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"\d+([,x]\d+)*", text):
        raise argparse.ArgumentTypeError(f"expected sizes such as 199,449, not {text!r}")
    return tuple(map(int, re.split("[,x]", text)))


def _parse_storage_option(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError("expected NAME=VALUE")  # without echoing a secret
    if value.lower() in ("true", "false"):
        return name, value.lower() == "true"
    try:
        return name, json.loads(value) if value.startswith("{") else value
    except ValueError:
        raise argparse.ArgumentTypeError(f"the value of {name} is not valid JSON") from None


def _add_output(parser: _Parser, description: str) -> None:
    parser.add_argument("-o", "--output", metavar="OUT", help=description)
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")


def _add_storage(parser: _Parser) -> None:
    parser.add_argument(
        "--storage-option",
        dest="storage_options",
        action="append",
        type=_parse_storage_option,
        metavar="NAME=VALUE",
        help="for URLs, passed to fsspec; repeatable",
    )


def _add_job(parser: _Parser, is_scan: bool) -> None:
    """Add the options of ``decompose`` or of ``scan``, in which three of them take lists."""
    add = parser.add_argument_group(
        "modes (frequencies are in cycles per unit of time)"
    ).add_argument
    several: dict[str, Any] = {"nargs": "+", "action": "extend"} if is_scan else {}
    add("--modes", dest="n_modes", type=_parse_mode_count, metavar="K", help=_MODES_HELP, **several)
    add("--alpha", type=float, help="the paper's filtering parameter", **several)
    add("--bandwidth", type=float, help="instead of --alpha (default: one per mode)", **several)
    add(
        "--init",
        type=_parse_init,
        help="greedy (default), uniform, quadratic, random, F1,F2,... or a result",
    )
    add("--max-frequency", type=float, metavar="F", help="the highest start frequency")
    add("--seed", type=int, help="of the random start")
    add("--tol", type=float, help="stop below this change per sweep (default: from the noise)")
    add("--max-sweeps", type=int, metavar="N", help="stop and warn after N (default: 10000)")
    add("--accelerate", action=argparse.BooleanOptionalAction, help="off: the paper's algorithm")
    add("--tie-pairs", action=argparse.BooleanOptionalAction, help="a wave's two modes (default)")

    _add_output(parser, _STORE_HELP)
    add = _add_snapshots(parser)
    add("--center", action=argparse.BooleanOptionalAction, help="remove the mean (default)")
    add("--standardize", action="store_true", help="give each variable unit total variance")
    add("--missing", choices=("raise", "fill", "drop", "mean"), help="for points with gaps")
    add("--boundary", choices=("free", "mirror", "periodic"), help="the ends (default: free)")

    add = _add_execution(parser)
    add("--method", choices=("auto", "gram", "memory", "streaming"), help="see --dry-run")
    add("--precision", choices=("auto", "single", "double"), help="of the products")
    add("--checkpoint", metavar="DIR", help="a path or URL from which a killed run goes on")


def _add_reading(parser: _Parser, count: str = "+") -> Callable[..., Any]:
    """Add the inputs and the options of ``open_snapshots``; return the group's ``add_argument``."""
    parser.add_argument("inputs", nargs=count, metavar="INPUT", help="files, globs or URLs")
    _add_storage(parser)
    add = parser.add_argument_group("data").add_argument
    add("--var", action="append", metavar="NAME", help="take only this; repeatable")
    add("--group", help="of a NetCDF file or Zarr store, if several hold data")
    add("--dim", help="the time dimension")
    add(
        "--time",
        type=_parse_time_span,
        metavar="START:STOP",
        help="take these times; either may be left out",
    )
    add(
        "--isel",
        action="append",
        type=_parse_isel,
        metavar="DIM=N",
        help="take a position, or START:STOP[:STEP], along a dimension; repeatable",
    )
    add("--time-axis", type=int, metavar="N", help="which axis of a bare array is time")
    add(
        "--time-column",
        type=_parse_column,
        metavar="COLUMN",
        help="of a table: a name, a position from 0, or none",
    )
    add("--encoding", metavar="NAME", help="of a table, such as cp1251 or gbk")
    add("--dt", type=float, help="the time step; replaces any times in the input")
    add("--shape", type=_parse_shape, metavar="N,M", help="of a snapshot that is stored flat")
    add("--order", choices=("C", "F"), help="of its points: NumPy's (C) or MATLAB's (F)")
    return add


def _add_snapshots(parser: _Parser) -> Callable[..., Any]:
    add = _add_reading(parser)
    add("--runs", metavar="DIM", help="a dimension of independent runs or ensemble members")
    add("--time-unit", metavar="UNIT", help="give frequencies per second, hour, day, year, ...")
    add("--weights", metavar="NAME", help="volume, coslat, a variable's name, or 1 for none")
    return add


def _add_execution(parser: _Parser) -> Callable[..., Any]:
    add = _add_cluster(parser)
    add("--scratch", metavar="DIR", help="for a temporary copy, if one is needed; a path or URL")
    add("--no-scratch", dest="scratch", action="store_false", help="read repeatedly instead")
    return add


def _add_cluster(parser: _Parser) -> Callable[..., Any]:
    add = parser.add_argument_group("execution").add_argument
    add("--scheduler", metavar="ADDRESS", help="use this cluster instead of a local one")
    add(
        "--workers",
        type=int,
        metavar="N",
        help="of the local cluster (default: one per core, and no cluster for up to 512 MiB)",
    )
    add("--memory-limit", metavar="SIZE", help="per local worker, such as 1GiB")
    add("--progress", action=argparse.BooleanOptionalAction, help="default: in a terminal")
    return add


def _add_result(parser: _Parser, output: str) -> Callable[..., Any]:
    add = parser.add_argument
    add("result", metavar="RESULT", help=_RESULT_HELP)
    _add_output(parser, output)
    _add_storage(parser)
    add("--var", action="append", metavar="NAME", help="take only this; repeatable")
    return add


def _add_filter(parser: _Parser) -> None:
    parser.add_argument("result", metavar="RESULT", help=_RESULT_HELP)
    _add_output(parser, _STORE_HELP)
    add = parser.add_argument_group("the modes (default: all)").add_argument
    add("--period", type=_parse_range, metavar="P", help="in the result's unit, or LOW:HIGH")
    add("--frequency", type=_parse_range, metavar="F", help="in cycles per unit, or LOW:HIGH")
    add("--kind", action="append", help="such as line or trend; repeatable")
    add("--harmonics-of", type=float, metavar="F", help="this frequency and its multiples")
    add("--keep", action="store_true", help="write their sum instead, and name no INPUT")
    _add_reading(parser, "*")
    _add_cluster(parser)


def parser() -> argparse.ArgumentParser:
    root = _Parser(prog="rvmd", description="Reduced-order variational mode decomposition on Dask.")
    root.add_argument("--version", action="store_true", help="show the version")
    commands = root.add_subparsers(dest="command", metavar="COMMAND", parser_class=_Parser)

    def command(name: str, purpose: str) -> _Parser:
        subparser = commands.add_parser(name, help=purpose, description=purpose)
        subparser.add_argument("--traceback", action="store_true", help="show where an error arose")
        return subparser

    _add_snapshots(command("inspect", "show how files are read, without reading their bulk"))
    decompose = command("decompose", "find the modes of some snapshots and save them")
    _add_job(decompose, is_scan=False)
    decompose.add_argument("--dry-run", action="store_true", help="show the plan and read no data")
    _add_job(command("scan", "try lists of --alpha and --modes on one read"), is_scan=True)
    report = command("report", "write a result's figures into one HTML page")
    add = _add_result(report, "the page to write (default: report.html)")
    add("--xlim", nargs=2, type=float, metavar="X", help="the span of the maps across")
    add("--ylim", nargs=2, type=float, metavar="Y", help="the span of the maps upwards")
    add("--projection", metavar="NAME", help="one of cartopy's, such as Robinson")
    export = command("export", "write a result for ParaView")
    add = _add_result(export, "a .vtu for the modes, or a .pvd for their sum as a time series")
    add("--modes", nargs="+", type=int, metavar="K", help="the modes to take (default: all)")
    add("--time", type=_parse_time_span, metavar="START:STOP", help="the times of a series")
    add("--add-mean", action="store_true", help="add the time mean to a series")
    update = command("update", "add the snapshots that come after a result's last one, in place")
    update.add_argument("result", metavar="RESULT", help=_RESULT_HELP)
    _add_reading(update)
    _add_cluster(update)
    forecast = command("forecast", "continue a result's modes")
    forecast.add_argument("result", metavar="RESULT", help=_RESULT_HELP)
    forecast.add_argument("--steps", type=int, required=True, metavar="N", help="how far")
    _add_output(forecast, f"{_STORE_HELP} (default: only print)")
    _add_storage(forecast)
    _add_filter(command("filter", "write snapshots without some modes, or those modes alone"))
    convert = command("convert", "copy snapshots into a Zarr store that is quick to decompose")
    _add_output(convert, _STORE_HELP)
    _add_reading(convert)
    _add_execution(convert)
    demo = command("demo", "decompose a simulated cylinder wake")
    _add_output(demo, "the directory to write into (default: rvmd-demo)")
    return root
