"""A pandas table, or a dict of columns, as a sheet. pandas itself is never imported."""

from collections.abc import Iterable, Mapping
from typing import Any

from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.files import cells
from qiskit_optdetect.inputs.files.cells import Sheet


def as_sheet(table: Any) -> Sheet:
    """The headings as line 1, and then a line for each row, which begins with its index."""
    if not (isinstance(table, Mapping) or (hasattr(table, "columns") and hasattr(table, "items"))):
        raise InvalidInputError(
            f"table is a {type(table).__name__}. Pass a pandas DataFrame, or a dict of columns."
        )
    headings, columns, index = _columns(table)
    is_named = index and any(isinstance(key, str | tuple) for key in index)
    names = index if index and is_named else range(len(columns[0]) if columns else 0)
    lines = [["name" if is_named else "", *headings]]
    lines += [list(map(_text, row)) for row in zip(names, *columns)]
    return Sheet([cells.row_of(number, line) for number, line in enumerate(lines, 1)])


def _columns(table: Any) -> tuple[list[str], list[list[object]], list[object] | None]:
    """The table's headings, the entries of each column, and the keys of its rows if it has any."""
    headings, index = [], None
    columns: list[list[object]] = []
    for heading, column in table.items():
        if isinstance(column, str) or not isinstance(column, Iterable):
            column = [column]
        keys = list(column.keys()) if hasattr(column, "keys") else None
        columns.append(list(column.values() if isinstance(column, Mapping) else column))
        if len(columns[-1]) != len(columns[0]) or (keys and index and keys != index):
            raise InvalidInputError(
                f"The column {heading!r} has other rows than the first. Give all columns the same."
            )
        headings.append(_text(heading))
        index = index or keys
    return headings, columns, index


def _text(value: object) -> str:
    """A cell as a file would hold it. Python writes a number with all of its digits."""
    text = " ".join(map(str, value)) if isinstance(value, tuple) else str(value)
    return "" if not isinstance(value, str) and text in ("None", "nan", "<NA>", "NaT") else text
