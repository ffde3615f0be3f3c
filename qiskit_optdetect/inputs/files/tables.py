"""A table of amplitudes or costs: its title, its header, its column of names and its numbers.

The rule is that every cell which is not empty becomes a number, a name or a heading, or else is
reported. A row that could be a state is never taken for a title.
"""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks import mistakes
from qiskit_optdetect.inputs.files import cells
from qiskit_optdetect.inputs.files.cells import Row, Sheet
from qiskit_optdetect.inputs.files.headings import NAME, PRIOR
from qiskit_optdetect.inputs.numbers import number

Pattern = tuple[bool, ...]
"""Which columns hold numbers."""

_HEADER_LINES = 40  # A header is looked for among the first rows.
_DAMAGED_NUMBER = re.compile(r"(?i)[(+\-−]*(\d*[.,]\d|nan$|inf$)|#[A-Z#]")
_FORMULA = re.compile(r"(?i)\b(sqrt|a?cosh?|a?sinh?|a?tanh?|exp|log)\b|√|[\d)]\s*[*/]|[*/]\s*[\d(]")


@dataclass(frozen=True)
class Grid:
    """A matrix of numbers, with the names of its rows and columns where there are any."""

    values: Array
    rows: list[str] | None = None
    columns: list[str] | None = None
    #: The line of each row.
    lines: list[int] | None = None
    #: Whether the first row is 0, 1, 2 and so on, and could as well be pandas's header.
    counts_up: bool = False
    #: The words of titles, comments and further headers, which may say what the numbers mean.
    remarks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def without_first_row(self) -> "Grid":
        """The table without its first row, which turned out to be a header."""
        return replace(
            self,
            values=self.values[1:],
            rows=self.rows and self.rows[1:],
            lines=self.lines and self.lines[1:],
            counts_up=False,
        )

    def transposed(self) -> "Grid":
        """The table with rows and columns exchanged."""
        return replace(self, values=self.values.T, rows=self.columns, columns=self.rows, lines=None)


def read(path: str, sheet: Sheet) -> Grid:
    """The table in `sheet`. `path` is what messages call it."""
    return _Table(path, sheet).grid()


class _Table:
    """Finds the parts of a sheet, one after the other, and reports what is left."""

    def __init__(self, path: str, sheet: Sheet) -> None:
        self.path = path
        self.sheet = sheet
        self.pattern = self._usual_pattern()
        self.above, self.body = self._split_at_first_state()
        self.header_row = self._choose_header()
        self.header = self._headings()
        self.name_column = self._find_name_column()
        self.numeric = [
            column
            for column, is_number in enumerate(self.pattern)
            if is_number and column != self.name_column
        ]
        self.notes: list[str] = []
        self.doubts: list[str] = []

    def grid(self) -> Grid:
        if not self.numeric:
            self._refuse_empty()
        self._account_for_titles()
        for row in self.body:
            self._require_numbers(row)
        entries = [
            (f"Line {row.line} of {self.path}", row.cells[c])
            for row in self.body
            for c in self.numeric
        ]
        cells.require_clear_marks(entries, self.sheet.delimiter, are_counts=False)
        self._account_for_names()
        self._account_for_comments()
        self._account_for_other_columns()
        values = [[row.values[column] for column in self.numeric] for row in self.body]
        skipped = [row for row in [*self.above, *self.sheet.comments] if row is not self.header_row]
        return Grid(
            values=np.array(values),
            rows=None if self.name_column is None else self._column(self.name_column),
            columns=self.header and [self.header[column] for column in self.numeric],
            lines=[row.line for row in self.body],
            counts_up=self._counts_up(),
            remarks=[cell for row in skipped for cell in row.cells],
            notes=self.notes,
            doubts=self.doubts,
        )

    # The parts

    def _usual_pattern(self) -> Pattern:
        rows = self.sheet.rows
        counts = Counter(row.pattern for row in rows if any(row.pattern))
        if not counts:
            self._refuse_empty()
        pattern = max(counts, key=lambda each: (counts[each], sum(each), -len(each)))
        full_rows = [row for row in rows[:_HEADER_LINES] if len(row.cells) == len(pattern) > 2]
        if any(map(_heads_names, full_rows)):  # Then some of those names only look like numbers.
            return False, *pattern[1:]
        return pattern

    def _split_at_first_state(self) -> tuple[list[Row], list[Row]]:
        rows = self.sheet.rows
        start = next(index for index, row in enumerate(rows) if self._fits(row))
        if start + 1 < len(rows) and self._is_header(rows[start]):
            start += 1
        return rows[:start], rows[start:]

    def _fits(self, row: Row) -> bool:
        """Whether a row has the usual length, and a number wherever most rows have one."""
        if len(row.cells) != len(self.pattern):
            return False
        return all(is_number for is_number, wanted in zip(row.pattern, self.pattern) if wanted)

    def _is_header(self, row: Row) -> bool:
        """Whether a row is words, or numbers that count the columns."""
        numbers = [cell for cell, value in zip(row.cells, row.values) if value is not None]
        has_marker = _heads_names(row) or any(map(PRIOR.fullmatch, row.cells[1:]))
        if any(map(_DAMAGED_NUMBER.match, row.cells)):
            return False
        if has_marker:
            return True
        if any(map(_FORMULA.search, row.cells)):
            return False
        if set(numbers) <= {"i", "j"} or _counts_in_bits(numbers):
            return True
        if not cells.count_up(numbers):
            return False
        has_corner = not row.cells[0] or bool(PRIOR.fullmatch(row.cells[0]))
        lacks_corner = len(numbers) == len(row.cells) == len(self.pattern) - 1
        return has_corner or (lacks_corner and (not self.pattern[0] or len(numbers) > 2))

    def _choose_header(self) -> Row | None:
        width = len(self.pattern)
        # R and pandas's to_string leave out the heading of the names.
        widths = (width, width - 1) if width > 2 else (width,)
        candidates = [
            row for row in self.above if len(row.cells) in widths and self._is_header(row)
        ]
        if candidates:
            # Distinct words make a header, and not a row of units.
            best = max(
                candidates,
                key=lambda row: (
                    any(map(PRIOR.fullmatch, row.cells)),
                    len(set(row.cells)),
                    row.line,
                ),
            )
            if len(best.cells) == width or not self.pattern[0] or all(best.pattern):
                return best
        # numpy.savetxt writes the header as a comment.
        comments = [row for row in self.sheet.comments if row.line < self.body[0].line]
        if not comments or len(comments[-1].cells) != width or comments[-1].cells[-1].endswith(":"):
            return None
        return comments[-1] if self._is_header(comments[-1]) else None

    def _headings(self) -> list[str] | None:
        if self.header_row is None:
            return None
        missing = len(self.pattern) - len(self.header_row.cells)
        return [""] * missing + self.header_row.cells

    def _find_name_column(self) -> int | None:
        columns = range(len(self.pattern))
        enough = min(2, len(self.body))
        texts = [c for c in columns if not self.pattern[c] and len(set(self._column(c))) >= enough]
        if self.pattern[0] and not texts:
            first = self._column(0)
            # Names such as 01 look like numbers, but nobody writes a number so.
            are_bits = all(re.fullmatch("[01]{2,}", cell) for cell in first)
            has_blank_corner = self.header is not None and not self.header[0]
            if (are_bits and min(first).startswith("0")) or has_blank_corner:
                return 0
        for column, heading in enumerate(self.header or []):
            has_no_decimals = "." not in "".join(self._column(column))
            if NAME.fullmatch(heading) and (column in texts or has_no_decimals):
                return column
        return texts[0] if texts else None

    def _counts_up(self) -> bool:
        """Whether the first row is 0, 1, 2 and so on, and could be the header that pandas writes.

        A row "0, 1" is a state if other rows also have numbers without a decimal point.
        """
        first, *others = ([row.cells[column] for column in self.numeric] for row in self.body)
        if self.header is not None or not others or first != [*map(str, range(len(first)))]:
            return False
        has_whole_numbers = any(cell.lstrip("-").isdigit() for row in others for cell in row)
        return len(first) > 2 or not has_whole_numbers

    def _column(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.body]

    # What is left

    def _account_for_titles(self) -> None:
        """Refuse a row above the table that could be a state, and report the others."""
        for row in self.above:
            if row is self.header_row:
                continue
            entries = row.cells if self.pattern[0] else row.cells[1:]
            numeric = [_looks_numeric(cell) for cell in entries]
            is_full = len(row.cells) == len(self.pattern)
            is_named_state = len(numeric) > len(self.numeric) > 1 and all(numeric[1:])
            is_like_a_state = numeric[:1] == [True] or (is_full and any(numeric)) or is_named_state
            is_above_header = self.header_row is not None and row.line < self.header_row.line
            skipped = f"Line {row.line} of {self.path} was skipped as a title."
            if not is_like_a_state or self._is_header(row):
                self.notes.append(skipped)
            elif is_above_header and not _looks_numeric(row.cells[0]) and not all(numeric[:2]):
                self.doubts.append(
                    f"{skipped} It holds numbers; if it is a title, begin it with #."
                )
            elif is_above_header and not _looks_numeric(row.cells[0]) and not is_full:
                self.notes.append(skipped)
            else:
                self._require_numbers(row)

    def _account_for_names(self) -> None:
        """Warn or refuse if numbers that were read as names could be first amplitudes."""
        if self.name_column != 0 or not all(row.pattern[0] for row in self.body):
            return
        names = self._column(0)
        if (self.header and self.header[0]) or all(re.fullmatch("[01]{2,}", n) for n in names):
            return
        whole_rows = np.array([[row.values[c] for c in (0, *self.numeric)] for row in self.body])
        could_be_states = mistakes.is_one(np.linalg.norm(whole_rows, axis=1))
        if could_be_states and not cells.count_up(names) and self.header_row is not None:
            self._refuse(
                self.header_row,
                "has nothing in column 1, so it could be a header or a state with a missing "
                "number. Fill in that number, or write 'name' there.",
            )
        if could_be_states or not all(name.isdigit() for name in names):
            self.doubts.append(
                f"The numbers in column 1 of {self.path} were read as names. Confirm it with the "
                "heading 'name'."
            )

    def _account_for_comments(self) -> None:
        skipped = list(self.sheet.commented)
        for row in self.sheet.comments:
            is_like_a_state = self.name_column == 0 and row.pattern[1:] == self.pattern[1:]
            if is_like_a_state and row.line not in self.sheet.prose:
                self.doubts.append(
                    f"Line {row.line} of {self.path} looks like a row, but was skipped as a "
                    "comment."
                )
            elif row is not self.header_row:
                skipped.append(row.line)
        if skipped:
            self.notes.append(
                f"{self.path} has {len(skipped)} comment(s), from line {min(skipped)} on."
            )

    def _account_for_other_columns(self) -> None:
        headings = self.header or []
        if self.header is None and self.above and self.sheet.delimiter != " ":
            headings = ["", *self.above[-1].cells[1:]]
        for column in range(max(len(headings), len(self.pattern))):
            if column == self.name_column or column in self.numeric:
                continue
            content = [cell for cell in self._column(column) if cell]
            place = f"Column {column + 1} of {self.path}"
            if content and cells.count_up(content):
                self.notes.append(f"{place} is a running number.")
            elif content:
                self.doubts.append(f"{place} holds text, and was left out.")
            elif any(headings[column : column + 1]):
                self.doubts.append(f"{place} has a heading but no values, and was left out.")

    def _require_numbers(self, row: Row) -> None:
        if row.cells[0].lower().rstrip(":") in ("total", "sum"):
            self._refuse(row, "looks like a row of totals. Delete it, or give it another name.")
        if not max(self.numeric) < len(row.cells) <= len(self.pattern):
            self._refuse(
                row,
                f"has {len(row.cells)} entries, but other rows have {len(self.pattern)}. Give "
                "every row as many, write decimals with a point, and begin any other line with #.",
            )
        for column in self.numeric:
            if row.values[column] is None:
                found = repr(row.cells[column][:40]) if row.cells[column] else "nothing"
                self._refuse(
                    row,
                    f"has {found} in column {column + 1}. Write a finite number there, as in 0.5 "
                    "or 0.5+0.5j.",
                )

    def _refuse(self, row: Row, fault: str) -> NoReturn:
        raise InvalidInputError(f"Line {row.line} of {self.path} {fault}")

    def _refuse_empty(self) -> NoReturn:
        raise InvalidInputError(f"{self.path} holds no numbers. Put one state on each row.")


def _heads_names(row: Row) -> bool:
    """Whether a row has words, and its first cell is empty or a heading such as "name"."""
    has_words = any(
        cell and value is None and not _FORMULA.search(cell)
        for cell, value in zip(row.cells, row.values)
    )
    return has_words and (not row.cells[0] or bool(NAME.fullmatch(row.cells[0])))


def _looks_numeric(cell: str) -> bool:
    """Whether it is a number, a damaged one, or a formula that was not understood."""
    is_number = number(cell) is not None
    return is_number or bool(_DAMAGED_NUMBER.match(cell) or _FORMULA.search(cell))


def _counts_in_bits(texts: list[str]) -> bool:
    digits = (len(texts) - 1).bit_length()
    return len(texts) > 2 and texts == [f"{i:0{digits}b}" for i in range(len(texts))]
