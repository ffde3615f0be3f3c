"""The one typed table that every container gives, and that every layout reads.

A *record* is the row of one state. A layout says which columns it needs. The table then finds the
names, checks the numbers, and reports whatever is left, so that no cell is lost in silence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.files import cells, headings
from qiskit_optdetect.inputs.files.cells import Row

_MAX_LISTED = 12  # Names in one message.


@dataclass
class Table:
    """Headings and the rows around them. If it is transposed, a `line` is a column's number."""

    #: What messages call it.
    place: str
    header: Row
    before: list[Row]
    records: list[Row]
    delimiter: str
    is_transposed: bool = False
    #: The names of what was left out.
    left_out: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def name_of(self, row: Row) -> str:
        return f"{'column' if self.is_transposed else 'line'} {row.line}"

    def refuse(self, row: Row, fault: str) -> NoReturn:
        raise InvalidInputError(f"{self.name_of(row).capitalize()} of {self.place} {fault}")

    def name_column(self, records: list[Row], used: Sequence[int]) -> int | None:
        """The column that is headed as names, or else the one whose cells look most like names."""

        def likeness(column: int) -> tuple[bool, bool, int, bool, int]:
            heading, texts = self.header.cell(column), [row.cell(column) for row in records]
            has_words = any(text and row.value(column) is None for text, row in zip(texts, records))
            is_headed = any(each.fullmatch(heading) for each in (headings.NAME, headings.SETTING))
            is_corner = column == min(used) - 1 and (self.is_transposed or not heading)
            distinct = len(set(texts) - {""})
            is_possible = is_headed or is_corner or (has_words and distinct >= min(2, len(texts)))
            is_possible = is_possible and distinct > 0 and not headings.is_aside(heading, [])
            # Of several rows above the numbers, the last is nearest. Of columns, the first.
            nearness = column if self.is_transposed else -column
            return is_possible, is_headed and has_words, distinct, has_words, nearness

        width = min(used) if self.is_transposed else max(len(row.cells) for row in records)
        best = max(set(range(width)) - set(used), key=likeness, default=None)
        return best if best is not None and likeness(best)[0] else None

    def numbers(self, records: list[Row], columns: Sequence[int], are_counts: bool) -> Array:
        """The numbers of those records and columns. Refuses any that may stand in a wrong place."""
        width = len(self.header.cells)
        for row in records:
            is_too_long = any(value is not None for value in row.values[width:])
            is_spaced = self.delimiter == " " and not self.is_transposed
            is_too_short = len(row.cells) <= max(columns) and not self.header.line
            if is_too_long or is_too_short or (is_spaced and len(row.cells) != width):
                self.refuse(
                    row,
                    f"has {len(row.cells)} entries, but the table has {width} columns. Give every "
                    "row as many, write decimals with a point, and begin any other line with #.",
                )
            for column in columns:
                if row.value(column) is None:
                    content = repr(row.cell(column)[:40]) if row.cell(column) else "nothing"
                    heading = self.header.cell(column)
                    where = f"for {heading!r}" if heading else f"in column {column + 1}"
                    self.refuse(row, f"has {content} {where}. Write a finite number there.")
        entries = [(row, row.cells[column]) for row in records for column in columns]
        doubtful = cells.unclear_mark([cell for _, cell in entries], self.delimiter, are_counts)
        if doubtful is not None:
            self.refuse(
                entries[doubtful][0],
                f"has {entries[doubtful][1]!r}, whose mark could be for decimals or thousands. Use "
                "one decimal mark throughout, and none for thousands.",
            )
        return np.array([[row.values[column] for column in columns] for row in records])

    def leave_out_other_columns(self, records: list[Row], used: Sequence[int | None]) -> None:
        """Record the columns that were not read. Titles and running numbers need no mention."""
        first = min(column for column in used[1:] if column is not None)
        for column in range(max(len(row.cells) for row in [self.header, *records])):
            heading, texts = self.header.cell(column), [row.cell(column) for row in records]
            heading = heading * (any(texts) or not headings.NAME.fullmatch(heading))
            is_running_number = not heading and cells.count_up(texts)
            has_no_number = all(row.value(column) is None for row in records)
            is_title = self.is_transposed and has_no_number and (column < first or not any(texts))
            has_content = (heading or any(texts)) and not (is_running_number or is_title)
            if column not in used and has_content:
                across = "row" if self.is_transposed else "column"
                self.left_out.append(repr(heading) if heading else f"{across} {column + 1}")

    def all_doubts(self) -> list[str]:
        """What the user should confirm, with one warning for all that was left out."""
        if not self.left_out:
            return self.doubts
        verb = "were" if self.left_out[1:] else "was"
        omission = f"{listed(self.left_out)} in {self.place} {verb} left out."
        if any(map(headings.BACKGROUND.search, self.left_out)):
            omission += " Dark counts and accidentals were not subtracted."
        return [*self.doubts, omission]


def listed(names: Sequence[str]) -> str:
    """The first few names, for a message."""
    more = f" and {len(names) - _MAX_LISTED} more" if names[_MAX_LISTED:] else ""
    return ", ".join(names[:_MAX_LISTED]) + more
