"""From the text of a table to rows of cells, with the delimiter that fits it best."""

import cmath
import csv
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from qiskit_optdetect.inputs.numbers import DECIMAL, number

_DELIMITERS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 40  # The delimiter is chosen from this many lines at the end of the file.
_SAMPLE_LENGTH = 4096
_HEAD_LINES = 300  # Headings are looked for in these, with each delimiter.
_UNCERTAINTY = re.compile(rf"\s*(?:±|\+/-|\+-)\s*{DECIMAL}$|(?<=\d)\(\d+\)$")
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(\s\d{3})+(\.\d+)?")
# What belongs to the word before it: an uncertainty, or a unit as in H [cps].
_ATTACHED = re.compile(r"(?<=\d)\s*(±|\+/-)\s*|(?<=\w) (?=[(\[][^\d\s]+[)\]])")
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

    def shifted(self) -> "Row":
        return Row(self.line, ["", *self.cells], [None, *self.values])

    def value(self, column: int) -> complex | None:
        return self.values[column] if column < len(self.values) else None


class Sheet(NamedTuple):
    rows: list[Row]
    #: The lines that are comments, without their comment mark.
    comments: Sequence[Row] = ()
    prose: frozenset[int] = frozenset()
    #: The lines with a comment at their end.
    commented: Sequence[int] = ()
    delimiter: str = "\t"


def sheet_of(text: str, has_headings: Callable[[Sheet], bool]) -> Sheet:
    """Split `text` at the delimiter that reveals known headings, or else the most numbers."""
    head = "\n".join(line[:_SAMPLE_LENGTH] for line in text.split("\n", _HEAD_LINES)[:_HEAD_LINES])
    revealing = (each for each in _DELIMITERS if each in head and has_headings(split(head, each)))
    return split(text, next(revealing, None))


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
    delimiter = delimiter or max(_DELIMITERS, key=lambda each: _fitness(sample, each))
    rows = [_row(line, record, delimiter) for line, record in records]
    return Sheet(
        rows=[row for row in rows if row.cells],
        comments=[_row(line, record.lstrip("#%/"), delimiter) for line, record in comments],
        prose=frozenset(line for line, record in comments if not record[1:2].strip()),
        commented=commented,
        delimiter=delimiter,
    )


def row_of(line: int, entries: Sequence[object]) -> Row:
    """Those texts or numbers as cells, without the empty ones at the end."""
    # Excel writes text that it must not take for a number as ="01".
    cells = [re.sub(r'^="(.*)"$', r"\1", str(entry).strip()) for entry in entries]
    while cells and not cells[-1]:
        cells.pop()
    return Row(line, cells, list(map(value_of, entries[: len(cells)], cells)))


def value_of(entry: object, text: str | None = None) -> complex | None:
    """The number in a cell. An uncertainty beside it is ignored."""
    if isinstance(entry, float | complex):
        return entry if cmath.isfinite(entry) else None
    bare = _UNCERTAINTY.sub("", (text or str(entry)).strip("'").replace(",", "."))
    return number("".join(bare.split()) if _THOUSANDS.fullmatch(bare) else bare)


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def count_up(texts: list[str]) -> bool:
    """Whether they are 0, 1, 2 or 1, 2, 3 and so on."""
    return any(texts == [str(start + i) for i in range(len(texts))] for start in (0, 1))


def unclear_mark(texts: list[str], delimiter: str, are_counts: bool) -> int | None:
    """The first of some numbers whose comma or point could mark decimals or thousands, if any."""
    texts = [_UNCERTAINTY.sub("", text) for text in texts]
    commas, points = ([i for i, text in enumerate(texts) if mark in text] for mark in ",.")
    marked = commas or points
    like_thousands = all(re.fullmatch(r"-?[1-9]\d{0,2}[,.]\d{3}", texts[i]) for i in marked)
    is_doubtful = (are_counts and len(marked) < len(texts)) or (commas and delimiter != ";")
    return (
        marked[0] if marked and ((commas and points) or (like_thousands and is_doubtful)) else None
    )


def split_at_spaces(text: str) -> list[str]:
    """The words of `text`. Quoted ones stay whole, and so does `0.5 + 0.5i`."""
    joined = _SPACED_COMPLEX.sub(lambda found: found[1] or "", text)
    joined = _ATTACHED.sub(lambda found: found[1] or "", joined)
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
    """The line without a comment at its end.

    Only a comment after a number is recognised. After a word, it could be the rest of a name.
    """
    if not re.search(r"\s(#|//|% )", record):
        return record
    for found in _TRAILING_COMMENT.finditer(record):
        if found[1] and number(found[1]) is not None:
            return record[: found.start(2)]
    return record


def _row(line: int, record: str, delimiter: str) -> Row:
    return row_of(
        line, split_at_spaces(record) if delimiter == " " else _delimited(record, delimiter)
    )


def _delimited(record: str, delimiter: str) -> list[str]:
    parts = csv.reader(record.splitlines(keepends=True), delimiter=delimiter, skipinitialspace=True)
    return [cell for part in parts for cell in part]


def _fitness(records: list[tuple[int, str]], delimiter: str) -> tuple[int, int]:
    """How well a delimiter splits some lines. A higher result is better.

    What counts first is the number of rows that are all numbers, apart from a name at one end. If
    there is no such row, numbers count for the delimiter and other cells against it.
    """
    patterns = [_row(line, text[:_SAMPLE_LENGTH], delimiter).pattern for line, text in records]
    clean_rows = sum(sum(each) > 1 and (all(each[1:]) or all(each[:-1])) for each in patterns)
    if clean_rows:
        return clean_rows, 0
    return 0, sum(3 * sum(each) - len(each) for each in patterns if any(each))
