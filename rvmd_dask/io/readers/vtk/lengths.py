"""Checks that the files of an EnSight or Nek5000 step are whole.

VTK reads such a file as far as it goes, and returns zeros or old values for the rest.
"""

import functools
import math
import os
import re
from collections.abc import Collection
from pathlib import Path

_ENSIGHT_VARIABLE = re.compile(
    r"(?m)^\s*\w[\w ]* per (?:node|element): *(\d*)(?: +\d+)? *(\S+) +(\S+)\s*$"
)
_NEK_HEADER = 132  # bytes; 4 more follow, to test the byte order


def require_whole_step(path: str, position: int, names: Collection[str] | None) -> None:
    """Check the step at ``position`` in the case ``path``, for the fields ``names`` or for all."""
    if path.lower().endswith(".nek5000"):
        _require_nek_step(path, position)
    elif path.lower().endswith((".case", ".encas")):
        _require_ensight_step(path, position, names)


def _require_nek_step(path: str, position: int) -> None:
    """Compare the size of a step's file with that which its header implies."""
    stated = dict(re.findall(r"(\w+): *(\S+)", Path(path).read_text(errors="replace")))
    stated = {key.lower(): value for key, value in stated.items()}
    template = os.path.join(os.path.dirname(path).replace("%", "%%"), stated["filetemplate"])
    step = int(stated.get("firsttimestep", 1)) + position
    file = template % (*[0] * (stated["filetemplate"].count("%") - 1), step)
    with open(file, "rb") as stream:
        words = stream.read(_NEK_HEADER).decode("latin-1").split()
    declared = _NEK_HEADER
    if len(words) > 11:
        word_size, *points, elements = map(int, words[1:6])
        axes = 3 if points[2] > 1 else 2
        # X and U are vectors, P and T scalars, and S is followed by the number of passive scalars.
        fields = words[11]
        count = axes * sum(map(fields.count, "XU")) + sum(map(fields.count, "PT"))
        count += int(fields.partition("S")[2][:2] or 0)
        declared += 4 + elements * (4 + word_size * math.prod(points) * count)
    if (size := os.path.getsize(file)) < declared:
        raise ValueError(f"{os.path.basename(file)} has {size:,} of its {declared:,} bytes")


def _require_ensight_step(path: str, position: int, names: Collection[str] | None) -> None:
    """Compare each field's file with that of the first step, since the mesh does not change."""
    text = Path(path).read_text(errors="replace")
    numbers = file_numbers(text)
    for time_set, name, pattern in _ENSIGHT_VARIABLE.findall(text):
        step_numbers = numbers.get(time_set or "1", [])
        if "*" in pattern and position < len(step_numbers) and (names is None or name in names):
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
