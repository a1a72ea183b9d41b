"""Checks that the files of an EnSight step are whole.

VTK reads such a file as far as it goes, and returns zeros or old values for the rest.
"""

import functools
import re
from collections.abc import Collection
from pathlib import Path

_ENSIGHT_VARIABLE = re.compile(
    r"(?m)^\s*\w[\w ]* per (?:node|element): *(\d*)(?: +\d+)? *(\S+) +(.+)$"
)


def require_whole_step(path: str, position: int, names: Collection[str] | None) -> None:
    """Compare the files of the fields ``names``, or of all, with those of the first step.

    They must be as long, since the mesh does not change. A complex field has two files.
    """
    text = Path(path).read_text(errors="replace")
    numbers = file_numbers(text)
    for time_set, name, patterns in _ENSIGHT_VARIABLE.findall(text):
        step_numbers = numbers.get(time_set or "1", [])
        if position >= len(step_numbers) or not (names is None or name in names):
            continue
        for pattern in (each for each in patterns.split() if "*" in each):
            first = _numbered_file(path, pattern, step_numbers[0])
            file = _numbered_file(path, pattern, step_numbers[position])
            if first.stat().st_size != file.stat().st_size:
                lengths = _content_length(first), _content_length(file)
                if None not in lengths and lengths[0] != lengths[1]:
                    raise ValueError(f"{file.name} and {first.name} differ in length")


@functools.lru_cache(maxsize=1)
def file_numbers(case: str) -> dict[str, list[int]]:
    """Return the numbers in the files' names for each time set in the text of an EnSight case."""
    numbers = {}
    sets = re.split(r"time set: *(\d+)", case)
    for name, entries in zip(sets[1::2], sets[2::2], strict=True):
        stated = {
            key: values.split()
            for key, values in re.findall(r"(?m)^\s*([a-z ]+):((?:\s+[-+.\d]\S*)*)", entries)
        }
        count = int(next(iter(stated.get("number of steps", [])), 1))
        if "time values file" not in stated and len(stated.get("time values", [])) < count:
            raise ValueError(f"it declares {count:,} steps, and lists fewer times")
        start, step = (stated.get(f"filename {key}", [1]) for key in ("start number", "increment"))
        counted = [int(start[0]) + index * int(step[0]) for index in range(count)]
        is_counted = "filename start number" in stated
        numbers[name] = (
            counted if is_counted else list(map(int, stated.get("filename numbers", [])))
        )
    if not numbers and re.search(r"(?m)^[^#\n]*:.*\*", case):
        raise ValueError("it names a file for each time, and lists no times")
    return numbers


def _numbered_file(case: str, pattern: str, number: int) -> Path:
    """Return the file ``pattern`` beside ``case``, with ``number`` in place of the stars."""
    name = re.sub(r"\*+", lambda stars: f"{number:0{len(stars[0])}}", pattern.strip('"'))
    return Path(case).parent / name


def _content_length(file: Path) -> int | None:
    """Return the bytes of a binary EnSight file, or the count of numbers in a text one.

    Return None if the file declares partial values, since its length may then vary.
    """
    content = file.read_bytes()
    if b"partial" in content:
        return None
    values = content.partition(b"\n")[2]
    if not values.lstrip().startswith(b"part"):
        return len(content)
    return len(re.findall(rb"[-+]?\d[\d.]*(?:[eE][-+]?\d+)?", values))
