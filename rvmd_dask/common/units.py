"""The comparison of ``units`` attributes, allowing for different spellings."""

import re
from collections import Counter

_SPELLINGS = {
    "degC": r"(deg(rees?)?_?|°)?c(elsius|entigrade)|(deg(rees?)?_?|°)c",
    "degF": r"(deg(rees?)?_?|°)?fahrenheit|(deg(rees?)?_?|°)f",
    "K": r"(deg(rees?)?_?|°)?k(elvins?)?",
    "m": r"met(er|re)s?",
    "km": r"kilomet(er|re)s?",
    "cm": r"centimet(er|re)s?",
    "mm": r"millimet(er|re)s?",
    "s": r"sec(ond)?s?",
    "h": r"h(ou)?rs?",
    "d": r"days?",
    "yr": r"y(ea)?rs?",
    "Pa": r"pa(scals?)?",
    "hPa": r"hpa|mb(ar)?|millibars?|hectopascals?",
    "W": r"watts?",
    "kg": r"kilograms?",
    "%": r"percent",
    "degree": r"deg(rees?)?|°",
    "psu": r"psu",
    "1": r"none|dimensionless|unitless|fraction",
    "rad": r"radians?",
}
# One factor of a unit: an optional slash, a symbol or number, and an optional exponent.
_FACTOR = re.compile(r"(/)?\s*([^\W\d]+|°\w*|%|\d[\d.]*(?:e-?\d+)?)(?:\^|\*\*)?([-+]?\d+)?")


def differ(first: object, second: object) -> bool:
    """Return whether both units are stated, and are not two spellings of the same unit."""
    if not (first and second):
        return False
    return _exponents(str(first)) != _exponents(str(second))


def _exponents(units: str) -> dict[str, int] | list[str]:
    """Return each symbol's exponent, so that ``m/s``, ``m s-1`` and ``m s**-1`` are the same.

    For a unit of dates, such as "days since 2000", return its words in their standard spelling.
    """
    if " since " in units:
        return [_symbol(word) for word in units.split()]
    units = re.sub(r"\bper\b", "/", units.replace("℃", "°C").replace("º", "°"))
    # Turn "/(m s)" into "/m/s".
    units = re.sub(r"/\s*\((.*?)\)", lambda below: re.sub(r"^|[ .·]", "/", below[1]), units)
    units = re.sub(r"(?i)(deg(rees?)?|°)\.? (?=[cfk])", "deg_", units)
    powers: Counter[str] = Counter()
    for divides, name, exponent in _FACTOR.findall(units.translate(str.maketrans("⁻¹²³", "-123"))):
        powers[_symbol(name)] += int(exponent or 1) * (-1 if divides else 1)
    return {symbol: power for symbol, power in powers.items() if power and symbol != "1"}


def _symbol(name: str) -> str:
    known = (symbol for symbol, each in _SPELLINGS.items() if re.fullmatch(each, name.lower()))
    return next(known, "degC" if name == "C" else name)
