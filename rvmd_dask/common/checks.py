"""Checks of single arguments. Each returns the value, or raises a ValueError with ``name``."""

import difflib
import functools
import inspect
import math
from collections.abc import Callable, Collection
from numbers import Integral, Real
from typing import ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def integer(name: str, value: object, least: int = 1) -> int:
    """Return an integer of at least ``least``; a bool does not count as one."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def positive_number(name: str, value: object, zero: bool = False) -> float:
    """Return a finite positive float, which may also be 0 if ``zero``."""
    if getattr(value, "shape", None) == ():  # a 0-d array, as from a result or a scan
        value = np.asarray(value).item()
    size = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if 0 < size < math.inf or (zero and size == 0):
        return size
    kind = "zero or a finite positive" if zero else "a finite positive"
    raise ValueError(f"{name} must be {kind} number, not {value!r}.")


def boolean(name: str, value: object) -> bool:
    if not isinstance(value, Integral | np.bool_) or value not in (0, 1):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def one_of(name: str, value: object, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def suggests_keywords(function: Callable[P, T]) -> Callable[P, T]:
    """Make a method suggest the nearest keyword for a misspelt one, as Python 3.13 does."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*arguments: P.args, **keywords: P.kwargs) -> T:
        for name in keywords.keys() - known:
            close = difflib.get_close_matches(name, known, n=1)
            hint = f"Did you mean {close[0]!r}?" if close else f"Known: {', '.join(known[1:])}."
            raise TypeError(f"Unexpected keyword {name!r}. {hint}")
        return function(*arguments, **keywords)

    return checked
