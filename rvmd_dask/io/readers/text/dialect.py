"""The text of a file, and the delimiter, the decimal mark and the header of a text table."""

import contextlib
import csv
import re
import unicodedata
from dataclasses import dataclass

import charset_normalizer

from rvmd_dask.common.errors import InputError
from rvmd_dask.inputs.time import dates
from rvmd_dask.inputs.time.marks import TIME_NAMES

# Among all code pages, "°C" would be taken for Chinese.
_ENCODINGS = ["utf_8", "cp1252", *(f"utf_{n}{end}" for n in (16, 32) for end in ("", "_le", "_be"))]
_LOOKALIKES = str.maketrans("\u2212", "-", "\x1a\ufeff\u200b")
_HASH = r"#(?!N/A|[A-Z/0]+[!?])"  # a comment's mark, and not a spreadsheet's #N/A or #DIV/0!
_COMMENT = re.compile(rf"\s*({_HASH}|%|//|!|```)+\s*")
_REMARK = re.compile(f" {_HASH}.*")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}\b.*|\d{1,2}:\d\d.*")
DATE = re.compile(
    rf"{dates.DATE}|(?P<of_day>\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?)", re.IGNORECASE
)
_DATE_FIRST = re.compile(rf"\s*({dates.DATE})(?=\s)", re.IGNORECASE)
_VECTOR = re.compile(r"\(([^()a-z]|e|nan|inf)+\)", re.IGNORECASE)
TIME_HEADING = re.compile(
    rf"(?:{'|'.join(TIME_NAMES)}|date|date[ _/]?time|timestamp|datum|zeit"
    r"|(?:physical|solution|simulation|flow)[-_ ]?time)\s*(?:[(\[](.*)[)\]])?",
    re.IGNORECASE,
)
_SAMPLE_LINES = 40
_SAMPLE_WIDTH = 2000  # characters of each line


def grouped_number_pattern(decimal: str) -> str:
    """Return a regular expression for numbers with grouped digits, such as 1,234.5."""
    marks = f"[{'.,'.replace(decimal, '')} '\u2019]"
    return rf"[-+]?[1-9]\d{{0,2}}(?:{marks}\d{{2,3}})*{marks}\d{{3}}(?:[{decimal}]\d*)?"


@dataclass(frozen=True)
class Dialect:
    """A delimiter and a decimal mark. The delimiter " " stands for any run of white space."""

    delimiter: str
    decimal: str

    def fields(self, line: str) -> list[str]:
        """Split a line into its fields, without their quotes and surrounding spaces."""
        if self.delimiter == " ":
            line = self.quoted(line.replace("\t", " ").strip())
        row = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        return [field.strip() for field in row]

    def quoted(self, line: str) -> str:
        """Put a leading date in quotes, so that its spaces are not taken for delimiters."""
        date = _DATE_FIRST.match(line) if self.delimiter == " " else None
        if date and re.search("[:a-z]", date[1], re.IGNORECASE):
            return f'"{date[1]}"{line[date.end() :]}'
        return line

    def is_value(self, field: str) -> bool:
        """Return whether a field is a number or a date."""
        point = re.escape(self.decimal)
        number = rf"[-+]?((\d+{point}?\d*|{point}\d+)([ed][-+]?\d+)?|nan|inf|infinity)"
        if re.fullmatch(number, field, re.IGNORECASE) or self._is_grouped(field):
            return True
        is_like_date = _DATE.fullmatch(field) and not re.search(r"[;\t|]|,.*,| .* .* ", field)
        return bool(is_like_date or DATE.fullmatch(field))

    def _is_grouped(self, field: str) -> bool:
        return bool(re.fullmatch(grouped_number_pattern(self.decimal), field))

    def score(self, lines: list[str]) -> tuple[float, int]:
        """Rate how well this dialect suits the lines; higher is better.

        The first number is the share of the characters that fall into numbers or dates. The second
        breaks ties against grouped digits, which are the rarer reading.
        """
        fields = [field for line in lines for field in self.fields(line[:_SAMPLE_WIDTH]) if field]
        share = sum(len(f) for f in fields if self.is_value(f)) / max(1, sum(map(len, fields)))
        return share, -sum(map(self._is_grouped, fields))


_DIALECTS = [
    Dialect(",", "."),
    *(Dialect(d, point) for d in ";\t| " for point in ".,"),
    Dialect(",", ","),
]


@dataclass(frozen=True)
class Table:
    """The rows of a table as text, with its dialect and its column headings."""

    dialect: Dialect
    header: list[str] | None
    rows: dict[int, str]  # by line number
    components: int  # the length of the vectors that stood in parentheses, or 1
    empty_rows: list[int]  # the numbers of the lines between the rows that hold only empty cells


def decoded(content: bytes, encoding: str | None = None) -> str:
    """Return the text, with plain digits and minus signs, or "" if it has no usual encoding."""
    if encoding is None:
        # One step judges the headings, which the numbers below would outweigh. The threshold lets
        # a row of "T1 °C" pass, but not Russian or Chinese that is read as cp1252.
        found = charset_normalizer.from_bytes(
            content, steps=1, chunk_size=2048, threshold=0.5, cp_isolation=_ENCODINGS
        )
        text = str(found.best() or "")
    else:
        text = content.decode(encoding)
    return plain(text)


def plain(text: str) -> str:
    """Replace signs such as a superscript or a typographic minus by their plain forms."""
    return unicodedata.normalize("NFKC", text).translate(_LOOKALIKES)


def text_of(file: object, content: bytes, encoding: str | None) -> str:
    """Decode ``content``, which comes from ``file``, or raise an error that names the cure."""
    with contextlib.suppress(UnicodeError, LookupError):
        if (text := decoded(content, encoding)) or not content:
            return text
    raise InputError(
        f"{file} starts with {content[:8]!r}, and is no text in "
        f"{encoding or 'UTF-8, UTF-16, UTF-32 or cp1252'}. If it is a table, name its encoding, "
        "such as encoding='cp1251' (--encoding cp1251). Otherwise it is in a format that neither "
        "rvmd nor an installed xarray back end knows: unpack or convert it."
    )


def sniff(text: str) -> Table | None:
    """Find the dialect, the headings and the rows of a table, or return None if there is none.

    The dialect and the number of columns are taken from lines in the middle of the text.
    """
    every = re.split(r"\r\n|\r|\n", text)
    lines = {n: line for n, line in enumerate(every, 1) if line.strip(' \t,;|"')}
    body = {n: _REMARK.sub("", line) for n, line in lines.items() if not _COMMENT.match(line)}
    sample = list(body.values())[len(body) // 2 :][:_SAMPLE_LINES]
    if not sample or "\0" in text:
        return None
    components = _vector_size(sample[0])
    if components:
        body = {
            n: re.sub("[()]", " ", line) if _VECTOR.search(line) else line
            for n, line in body.items()
        }
        sample = [re.sub("[()]", " ", line) for line in sample]
    dialect = max(_DIALECTS, key=lambda each: each.score(sample))
    sample = sample[: max(3, _SAMPLE_LINES * _SAMPLE_WIDTH // len(sample[0]))]
    typical = max(map(dialect.fields, sample), key=lambda row: sum(map(dialect.is_value, row)))

    def is_data(line: str) -> bool:
        row = dialect.fields(line)
        values = sum(map(dialect.is_value, row))
        if len(row) != len(typical):
            return values == len(row)  # a row of the wrong length is data only without words
        # Probes may be headed by numbers. Any other line with a value is data, however faulty.
        is_numbered = not row[0] and row[1:] == list(map(str, range(len(row) - 1)))
        return values > 0 and not is_numbered and not any(map(TIME_HEADING.fullmatch, row))

    def is_title(line: str, following: str) -> bool:
        """Return whether a line that passes for data is mostly words, and no data follows it."""
        row = dialect.fields(line)
        return 2 * sum(map(dialect.is_value, row)) < len(row) and not is_data(following)

    pairs = zip(body.items(), [*body.values(), ""][1:], strict=True)
    first = next((n for (n, a), b in pairs if is_data(a) and not is_title(a, b)), None)
    if first is None:
        return None
    width = len(typical) if components < 2 else 1 + (len(typical) - 1) // components
    above = [line for n, line in lines.items() if n < first]
    if components > 1:
        above = list(map(_name_vectors, above))
    header = find_headings(above, dialect, width, not typical[-1])
    rows = {n: dialect.quoted(line) for n, line in body.items() if n >= first}
    skipped = (n for n in range(first, max(rows)) if n not in lines)
    empty_rows = [n for n in skipped if len(dialect.fields(every[n - 1])) == len(typical)]
    return Table(dialect, header, rows, max(1, components), empty_rows)


def _name_vectors(heading: str) -> str:
    """Rewrite a line of headings so that each vector has one name.

    ``moment(pressure viscous)`` heads two vectors, and ``(a_x a_y a_z)`` one.
    """

    def names(group: re.Match[str]) -> str:
        stem, members = group[1], group[2].replace(",", " ").split()
        if stem and len(members) > 1:
            return " ".join(f"{stem}_{each}" for each in members) + " "
        vectors = {each.rpartition("_")[0] for each in members}
        return vectors.pop() if not stem and len(vectors) == 1 and all(vectors) else group[0]

    return re.sub(r"(\w*)\(([^()]*)\)", names, heading)


def _vector_size(line: str) -> int:
    """Return the length of the vectors in a row such as "0.1 (1 2 3) (4 5 6)", or 0 if it has none.

    Return 1 if their lengths differ, or unless exactly one field stands outside them.
    """
    sizes = {len(found[0][1:-1].split()) for found in _VECTOR.finditer(line)}
    if max(sizes, default=0) < 2:  # (12.5) is an accountant's negative number
        return 0
    others = re.sub("[()]", " ", _VECTOR.sub("", line)).split()
    return sizes.pop() if len(sizes) == 1 and len(others) == 1 else 1


def _names_every_column(names: list[str], below: list[str]) -> bool:
    """Return whether a row heads each column, unlike headings that span several columns."""
    has_gaps = any(under and not name for name, under in zip(names[1:], below[1:], strict=False))
    return not has_gaps and names.count("") < 2


def find_headings(
    above: list[str], dialect: Dialect, width: int, ends_empty: bool
) -> list[str] | None:
    """Return the headings of ``width`` columns from the lines above the data, or None.

    ``ends_empty`` says that the rows end in a delimiter, so that the last column needs no heading.
    """
    header = None
    for line in reversed(above):
        mark = _COMMENT.match(line)
        names = dialect.fields(line[mark.end() if mark else 0 :])
        if len(names) == width + 1 and all(map(TIME_HEADING.fullmatch, names[:2])):
            del names[1]  # "date time" heads what has become one field
        if header is not None and (
            mark or len(names) != width or not _names_every_column(names, header)
        ):
            break
        if len(names) == width or (len(names) == width - 1 and ends_empty):
            header = names  # keep looking upwards: this may be a row of units under the names
            if mark:
                break
    if header and header[0] == "Probe" and above[-1].strip("# \t") == "Time":  # OpenFOAM
        header[0] = "Time"
    return header
