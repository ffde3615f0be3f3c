"""From the text of a table to rows of cells, with the delimiter that fits it best."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from qiskit_optdetect.inputs.numbers import DECIMAL, number

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 40  # The last ones decide the delimiter.
_SAMPLE_LENGTH = 4096
_COMMENT = re.compile(
    r"\s*(#(?!N/A|[A-Z/0]+[!?]|#+\s*[,;\t])"  # But not Excel's #VALUE!.
    r"|%|//|```"
    r"|\d\S* (?:Matrix|Vector|Array)\{.*:\s*$)"  # Julia prints an array's type above it.
)
_QUOTED_CELL = r'(?<![^,;|\s])"(?:[^"]|"")*+"(?![^,;|\s])'
_RECORD = re.compile(rf'(?:[^"\n]++|{_QUOTED_CELL}|")*+')
_TRAILING_COMMENT = re.compile(r'"[^"]*"|([^\s,;|]+)\s+((?:#|//|% )[^,;\t]*)$')
# The blanks inside a complex number, as in MATLAB's 0.5 + 0.5i and NumPy's 1.  +0.j.
_SPACED_COMPLEX = re.compile(
    rf"(?<=[\d.])\s+([+-])\s+(?={DECIMAL}\s?(?:[ijI]|im)\b)|(?<=[\d.]) (?=I\b)"
)


class Row(NamedTuple):
    """One line of a table, or several if a quoted cell holds a line break."""

    line: int
    cells: list[str]
    #: The number in each cell, or None.
    values: list[complex | None]

    @property
    def pattern(self) -> tuple[bool, ...]:
        """Which cells are numbers."""
        return tuple(value is not None for value in self.values)

    def cell(self, column: int) -> str:
        """The cell in that column, which is empty if the row is too short."""
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    """All that a text holds."""

    rows: list[Row]
    #: The lines that are comments, without their mark. One that is followed by a blank has an
    #: entry in `prose` too.
    comments: list[Row]
    prose: set[int]
    #: The lines with a comment at their end.
    commented: list[int]
    delimiter: str


def split(text: str, delimiter: str | None = None) -> Sheet:
    """The rows and the comments of `text`, without empty lines. The delimiter may be known."""
    records, comments, commented = [], [], []
    for line, record in _records(text):
        if _COMMENT.match(record):
            comments.append((line, record.lstrip()))
            continue
        bare = _without_comment(record)
        records.append((line, bare))
        if bare != record:
            commented.append(line)
    sample = records[-_SAMPLE_LINES:]
    delimiter = delimiter or max(_DELIMITERS, key=lambda each: _merit(sample, each))
    rows = [_row(line, record, delimiter) for line, record in records]
    return Sheet(
        rows=[row for row in rows if row.cells],
        comments=[_row(line, record.lstrip("#%/"), delimiter) for line, record in comments],
        prose={line for line, record in comments if not record[1:2].strip()},
        commented=commented,
        delimiter=delimiter,
    )


def split_at_spaces(text: str) -> list[str]:
    """The words of `text`. Quoted ones stay whole, and so does `0.5 + 0.5i`."""
    joined = _SPACED_COMPLEX.sub(lambda found: found[1] or "", text)
    return [word.strip('"') for word in re.findall(r'"[^"]*"|\S+', joined)]


def _records(text: str) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, with its number. Quotes may join several, but not comments."""
    start, line = 0, 1
    while start < len(text):
        end = text.find("\n", start)
        end = len(text) if end < 0 else end
        record = text[start:end]
        if '"' in record and not _COMMENT.match(record):
            found = _RECORD.match(text, start)
            record = found[0] if found else record
        if record.strip():
            yield line, record
        start += len(record) + 1
        line += record.count("\n") + 1


def _without_comment(record: str) -> str:
    """A comment may follow a number. After a word it could be the rest of a name."""
    if not re.search(r"\s(#|//|% )", record):
        return record
    for found in _TRAILING_COMMENT.finditer(record):
        if found[1] and number(found[1]) is not None:
            return record[: found.start(2)]
    return record


def _row(line: int, record: str, delimiter: str) -> Row:
    cells = split_at_spaces(record) if delimiter == " " else _delimited(record, delimiter)
    cells = [re.sub(r'^="(.*)"$', r"\1", cell.strip()) for cell in cells]  # Excel's forced text.
    while cells and not cells[-1]:
        cells.pop()
    values = [number(cell.strip("'").replace(",", ".")) for cell in cells]
    return Row(line, cells, values)


def _delimited(record: str, delimiter: str) -> list[str]:
    parts = csv.reader(record.splitlines(keepends=True), delimiter=delimiter, skipinitialspace=True)
    return [cell for part in parts for cell in part]


def _merit(records: list[tuple[int, str]], delimiter: str) -> tuple[int, int]:
    """How many rows are numbers, but for a name at one end; and else how many cells are."""
    patterns = [_row(line, text[:_SAMPLE_LENGTH], delimiter).pattern for line, text in records]
    clean_rows = sum(sum(each) > 1 and (all(each[1:]) or all(each[:-1])) for each in patterns)
    if clean_rows:
        return clean_rows, 0
    return 0, sum(3 * sum(each) - len(each) for each in patterns if any(each))
