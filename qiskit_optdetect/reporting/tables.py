"""Small tables for a terminal and for a notebook. Users' labels stay text in both."""

import html
import math
import sys
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TextIO

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.reporting import console

Rows = list[Sequence[str]]
"""The rows of a printed table, of equal length. The first is the heading."""

MAX_ROWS = 16


def shortened(table: Rows, total: int) -> Rows:
    """`table`, which holds the first of `total` rows, with a row that says how many are missing."""
    missing = total - (len(table) - 1)
    if not missing:
        return table
    blanks = [""] * (len(table[0]) - 1)
    return [*table, [f"... {missing} more", *blanks]]


def number(value: float, decimals: int) -> str:
    """Write a number with fixed decimals, or with an exponent if those would hide its digits."""
    if math.isnan(value):
        return "never"
    if tolerances.ERROR_FLOOR <= abs(value) < 10.0 ** -min(decimals - 1, 5):
        return f"{value:.{2 if decimals > 4 else 1}e}"
    return f"{value:.{decimals}f}"


def printable(text: str, stream: TextIO | None = None) -> str:
    """`text` with line breaks, terminal codes and what `stream` cannot write spelled out."""
    visible = (c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    return console.fitted("".join(visible), stream)


@dataclass(frozen=True)
class Summary:
    """A title and some tables."""

    title: str
    tables: list[Rows]
    #: Whether the last column holds words, which are aligned to the left.
    ends_in_text: bool = False
    #: Lines that follow the tables, with their own spacing.
    notes: Sequence[str] = ()

    def text(self) -> str:
        """Aligned columns: the first to the left, the others to the right."""
        blocks = []
        for table in self.tables:
            rows = [[printable(cell, sys.stdout) for cell in row] for row in table if any(row)]
            widths = [max(map(width, column)) for column in zip(*rows)]
            lines = []
            for row in rows:
                gaps = [" " * (size - width(cell)) for cell, size in zip(row, widths)]
                others = [gap + cell for gap, cell in zip(gaps[1:], row[1:])]
                cells = [row[0] + gaps[0], *others]
                if self.ends_in_text:
                    cells[-1] = row[-1]
                lines.append(("  " + "  ".join(cells)).rstrip())
            blocks.append("\n".join(lines))
        if self.notes:
            blocks.append("\n".join(self.notes))
        return console.fitted(self.title + "\n" + "\n\n".join(blocks), sys.stdout)

    def html(self) -> str:
        """The tables in HTML, marked so that a notebook does not read `$` as mathematics."""
        parts = [
            f'<div class="tex2jax_ignore mathjax_ignore"><strong>{_escaped(self.title)}</strong>'
        ]
        for table in self.tables:
            parts.append("<table>")
            for index, row in enumerate(table):
                tag = "td" if index else "th"
                cells = "".join(f"<{tag}>{_escaped(cell)}</{tag}>" for cell in row)
                if any(row):
                    parts.append(f"<tr>{cells}</tr>")
            parts.append("</table>")
        if self.notes:
            parts += ["<pre>", "\n".join(map(_escaped, self.notes)), "</pre>"]
        return "".join([*parts, "</div>"])


class Summarised(ABC):
    """Shows its summary as text in a terminal, and as HTML in a notebook."""

    @abstractmethod
    def _summary(self) -> Summary: ...

    def __repr__(self) -> str:
        return self._summary().text()

    def _repr_html_(self) -> str:
        return self._summary().html()


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def width(text: str) -> int:
    """The columns that `text` takes in a terminal."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(unicodedata.combining(c) > 0 for c in text)
