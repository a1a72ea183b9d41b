"""Finding the encoding, delimiter and header of a text table, for pandas to read it."""

import codecs
import csv
import re
import unicodedata
from dataclasses import dataclass

from rvmd_dask.inputs.time_dimension import TIME_NAMES

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LOOKALIKES = str.maketrans("\u2212", "-", "\x1a\ufeff\u200b")
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//|!)+\s*")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*|\d{1,2}:\d\d.*")
TIME_HEADING = re.compile(
    rf"(?:{'|'.join(TIME_NAMES)}|date|datetime|timestamp)\s*(?:[(\[](.*)[)\]])?", re.IGNORECASE
)
_SAMPLE = 40  # lines


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str

    def fields(self, line: str) -> list[str]:
        if self.delimiter == " ":
            line = line.replace("\t", " ").strip()
        row = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True), [])
        return [field.strip() for field in row]

    def is_value(self, field: str) -> bool:
        """Whether it is a number or a date."""
        point = re.escape(self.decimal)
        number = rf"[-+]?((\d+{point}?\d*|{point}\d+)([ed][-+]?\d+)?|nan|inf|infinity)"
        is_date = _DATE.fullmatch(field) and not re.search(r"[;\t|]|,.*,| .* .* ", field)
        return bool(is_date or re.fullmatch(number, field, re.IGNORECASE))

    def score(self, lines: list[str]) -> float:
        """The share of the text that falls into values, not counting empty fields."""
        fields = [field for line in lines for field in self.fields(line) if field]
        return sum(len(field) for field in fields if self.is_value(field)) / max(
            1, sum(map(len, fields))
        )


_DIALECTS = [Dialect(",", "."), *(Dialect(d, point) for d in ";\t| " for point in ".,")]


@dataclass(frozen=True)
class Table:
    dialect: Dialect
    header: list[str] | None
    rows: dict[int, str]  # by line number


def decoded(content: bytes) -> str:
    encoding = next((name for bom, name in _BOMS.items() if content.startswith(bom)), "utf-8")
    head = content[:200]
    if encoding == "utf-8" and head.count(0) > len(head) / 3:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:  # a legacy code page: digits are the same in all of them
        text = content.decode("cp1252", "replace")
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def sniff(text: str) -> Table | None:
    """Return None if the text has no rows of numbers."""
    lines = {
        n: line for n, line in enumerate(re.split(r"\r\n|\r|\n", text), 1) if line.strip(' \t,;|"')
    }
    body = {n: line.split(" #")[0] for n, line in lines.items() if not _COMMENT.match(line)}
    sample = list(body.values())[len(body) // 2 :][:_SAMPLE]
    if not sample or "\0" in text:
        return None
    dialect = max(_DIALECTS, key=lambda each: each.score(sample))
    typical = max(map(dialect.fields, sample), key=lambda row: sum(map(dialect.is_value, row)))

    def is_data(line: str) -> bool:
        row = dialect.fields(line)
        values = sum(map(dialect.is_value, row))
        if len(row) != len(typical):
            return values == len(row)  # a broken row, unless it is a title
        # Probes may be headed by numbers. Any other such line is data, however faulty.
        is_numbered = not row[0] and row[1:] == list(map(str, range(len(row) - 1)))
        return values > 0 and not is_numbered and not any(map(TIME_HEADING.fullmatch, row))

    first = next((n for n, line in body.items() if is_data(line)), None)
    if first is None:
        return None
    header = None
    for n in sorted((n for n in lines if n < first), reverse=True):
        mark = _COMMENT.match(lines[n])
        names = dialect.fields(lines[n][mark.end() if mark else 0 :])
        if header is not None and (
            mark or len(names) != len(typical) or sum(map(bool, names)) < len(names) - 1
        ):
            break
        if len(names) == len(typical) or (len(names) == len(typical) - 1 and not typical[-1]):
            header = names  # going on upwards: a row of units may stand under the names
            if mark:
                break
    return Table(dialect, header, {n: line for n, line in body.items() if n >= first})
