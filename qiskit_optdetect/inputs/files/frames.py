"""A pandas table, or a dict of columns, as a sheet. pandas itself is never imported."""

from collections.abc import Iterable, Mapping
from typing import Any

from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.files import cells
from qiskit_optdetect.inputs.files.cells import Row, Sheet
from qiskit_optdetect.inputs.files.headings import STATE


def as_sheet(table: Any) -> Sheet:
    """The headings as line 1, and then a line for each row, which begins with its index."""
    if not (isinstance(table, Mapping) or (hasattr(table, "columns") and hasattr(table, "items"))):
        raise InvalidInputError(
            f"table is a {type(table).__name__}. Pass a pandas DataFrame, or a dict of columns."
        )
    headings, index = [], None
    columns: list[list[object]] = []
    for heading, given in table.items():
        column = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
        keys = list(column.keys()) if hasattr(column, "keys") else None
        columns.append(list(column.values() if isinstance(column, Mapping) else column))
        if len(columns[-1]) != len(columns[0]) or (keys and index and keys != index):
            raise InvalidInputError(
                f"The column {heading!r} has other rows than the first. Give all columns the same."
            )
        if any(hasattr(each, "num_qubits") or getattr(each, "ndim", 0) for each in columns[-1]):
            raise InvalidInputError(
                f"The column {heading!r} holds whole states. Pass that column to Ensemble."
            )
        headings.append(str(_entry(heading)))
        index = index or keys
    title = getattr(getattr(table, "index", None), "name", None)
    is_numbered = cells.count_up([*map(str, index or ())]) and str((index or [0])[0]) == "0"
    is_named = title is not None or (
        not is_numbered and any(isinstance(key, str | tuple) for key in index or ())
    )
    corner = "name" if STATE.fullmatch(str(title)) else "index" * is_named
    rows = [cells.row_of(1, [corner, *headings])]
    for position, entries in enumerate(zip(*columns)):
        row = cells.row_of(position + 2, [*map(_entry, entries)])
        name = str(_entry(index[position])) if index and is_named else str(position)
        rows.append(
            Row(row.line, [name, *row.cells], [None if is_named else position, *row.values])
        )
    return Sheet(rows)


def _entry(value: object) -> object:
    if isinstance(value, tuple):
        return " ".join(map(str, value))
    return (
        "" if not isinstance(value, str) and str(value) in ("None", "nan", "<NA>", "NaT") else value
    )
