"""A table of measured numbers, read by its headings.

The first of the `layouts` that finds all of its headings decides what the numbers are.
`header_search` says where those headings may stand. Whatever the layout does not use is left out,
and named in one warning.
"""

import re
from collections.abc import Iterator
from itertools import filterfalse

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks.mistakes import fits_better, looks_like_counts, misfit
from qiskit_optdetect.inputs.files import cells, headings, layouts
from qiskit_optdetect.inputs.files.cells import Row, Sheet
from qiskit_optdetect.inputs.files.found import Found
from qiskit_optdetect.inputs.files.header_search import (
    HeadedTable,
    possible_tables,
    with_name_heading,
)
from qiskit_optdetect.inputs.files.layouts import TableLayout

_MAX_LISTED = 12  # Names in one warning.
_FAINT = 20  # Dark counts are at least this many times fewer than the signal.


def has_headings(sheet: Sheet) -> bool:
    """Whether some layout finds all of its headings."""
    found = (
        each for table in possible_tables(sheet) for each in layouts.candidates(table.header.cells)
    )
    return any(not missing for _, missing in found)


def states_in(sheet: Sheet, place: str, normalize: bool) -> Found | None:
    """The states in `sheet`, which messages call `place`; None if no layout finds its headings."""
    refusal = None
    for table in possible_tables(sheet):
        for layout, missing in layouts.candidates(table.header.cells):
            table = with_name_heading(table)
            if _names_kets(table, layout, normalize, bool(missing)):
                break
            if not missing:
                return _read(table, layout, place, sheet.delimiter)
            refusal = refusal or InvalidInputError(
                f"{place} has too few settings for {re.split('[,.]', layout.meaning)[0]}. Add "
                f"{', '.join(missing[:6])}{', and so on' * (len(missing) > 6)}"
                f"{', to have a table with all six' * (layout.meaning == layouts.COUNTS.meaning)}."
            )
    if refusal:
        raise refusal
    return None


def _names_kets(
    table: HeadedTable, layout: TableLayout, normalize: bool, is_incomplete: bool
) -> bool:
    """Whether headings such as H, V and D are the names of kets, and not of settings.

    A list of the six polarisations with their amplitudes has the same headings as a table of
    counts. The numbers tell them apart: under each name there is then a vector of norm 1.
    """
    present = layouts.positions(table.header.cells)
    columns = [present[name][0] for name in (*layout.components, layout.total) if name in present]
    records = [row for row in table.records if not any(map(headings.PRIOR.fullmatch, row.cells))]
    numbers = [[row.value(column) for column in columns] for row in records]
    values = np.array([each for each in numbers if None not in each])
    if not values.size or values.imag.any():
        return bool(values.size) or is_incomplete or not table.records or table.is_transposed
    are_kets = len(values) > 1 and misfit(values.T) <= tolerances.REPAIRABLE
    if not table.is_transposed:
        return are_kets and fits_better(misfit(values.T), misfit(values))
    are_unscaled_kets = normalize and len(values) == 2 and values.min() < 0
    return are_kets or are_unscaled_kets or (is_incomplete and not looks_like_counts(values))


def _read(table: HeadedTable, layout: TableLayout, place: str, delimiter: str) -> Found:
    """The states of a table, with their names and priors."""
    header = table.header
    columns = _measured_columns(header, layout, place)
    prior = headings.prior_column(header.cells, place)
    needed = columns if prior is None else [*columns, prior]

    with_numbers = [row for row in table.records if any(row.value(c) is not None for c in columns)]
    naming = _name_column(header, with_numbers, needed, table.is_transposed)
    records = _state_records(with_numbers, naming, place)
    _refuse_further_tables(table, with_numbers, layout, place)

    places = [f"{table.name_of(row)} of {place}" for row in records]
    is_spaced = delimiter == " " and not table.is_transposed
    for row, where in zip(records, places):
        _require_numbers(row, header, needed, where, is_spaced)
    entries = [(where, row.cells[c]) for row, where in zip(records, places) for c in columns]
    cells.require_clear_marks(entries, delimiter, are_counts=not layout.paulis)

    values = np.array([[row.values[column] for column in columns] for row in records]).real
    found = layouts.states(layout, values, [header.cells[column] for column in columns], places)
    found.notes.append(f"{place} was read as {layout.meaning}.")
    if naming is not None:
        found.labels = _labels([row.cell(naming) for row in records])
    if prior is not None:
        column = np.array([row.values[prior] for row in records])
        found.priors = headings.priors_under(header.cells[prior], column, places)
    unused = [
        *_unused_columns(table, records, needed, naming),
        *_unused_rows(table, records, naming),
    ]
    found.doubts += _doubts_about_omissions([*table.left_out, *unused], place)
    if not layout.paulis:
        found.doubts += _doubts_about_counts(values, places)
    return found


def _measured_columns(header: Row, layout: TableLayout, place: str) -> list[int]:
    """The column of each of the layout's components, and then that of its total if there is one."""
    present, columns = layouts.positions(header.cells), []
    for name in (*layout.components, layout.total):
        if len(present.get(name, [])) > 1:
            raise InvalidInputError(
                f"{place} has the heading {header.cells[present[name][0]]!r} more than once. Keep "
                "one set of numbers for each state."
            )
        columns += present.get(name, [])
    return columns


def _state_records(rows: list[Row], naming: int | None, place: str) -> list[Row]:
    """The rows that are states, without those that the column `naming` calls totals or the like."""
    names = ["" if naming is None else row.cell(naming) for row in rows]
    records = [row for row, name in zip(rows, names) if not headings.is_aside(name, names)]
    if not records:
        raise InvalidInputError(f"{place} has headings, but no state under them. Add one.")
    return records


def _refuse_further_tables(
    table: HeadedTable, with_numbers: list[Row], layout: TableLayout, place: str
) -> None:
    """Refuse a second row of headings in another order, whose numbers would be misread."""
    first = layouts.positions(table.header.cells)
    for row in table.records:
        later = {} if row in with_numbers else layouts.positions(row.cells)
        if set(layout.components) <= set(later) and later != first:
            raise InvalidInputError(
                f"{place} has other headings again in {table.name_of(row)}. Give each table a "
                "sheet or a file of its own."
            )


def _labels(names: list[str]) -> list[str | None]:
    """The states' labels. A single record that is called "Counts" or the like has none."""
    if len(names) == 1 and headings.VALUE.fullmatch(layouts.without_unit(names[0])[0]):
        return [None]
    return [name or None for name in names]


def _name_column(
    header: Row, records: list[Row], used: list[int], is_transposed: bool
) -> int | None:
    """The column that is headed as names, or else the one whose cells look most like names."""

    def merit(column: int) -> tuple[bool, bool, int, bool, int]:
        texts = [row.cell(column) for row in records]
        has_words = any(text and row.value(column) is None for text, row in zip(texts, records))
        is_headed = any(
            each.fullmatch(header.cell(column)) for each in (headings.NAME, headings.SETTING)
        )
        is_corner = column == min(used) - 1 and (is_transposed or not header.cell(column))
        # Of several rows above the numbers, the last is nearest. Of columns, the first is usual.
        nearness = column if is_transposed else -column
        is_possible = any(texts) and (is_headed or is_corner or has_words)
        is_possible = is_possible and not headings.is_aside(header.cell(column), [])
        return is_possible, is_headed and has_words, len(set(texts) - {""}), has_words, nearness

    width = min(used) if is_transposed else max((len(row.cells) for row in records), default=0)
    others = [column for column in range(width) if column not in used]
    best = max(others, key=merit, default=None)
    return best if best is not None and merit(best)[0] else None


def _require_numbers(
    row: Row, header: Row, columns: list[int], where: str, is_spaced: bool
) -> None:
    """Refuse a record that lacks a number, or whose numbers may stand under the wrong headings."""
    is_too_long = any(value is not None for value in row.values[len(header.cells) :])
    if is_too_long or (is_spaced and len(row.cells) != len(header.cells)):
        raise InvalidInputError(
            f"{where} has {len(row.cells)} entries under {len(header.cells)} headings. Give each "
            "entry one heading, and write decimals with a point."
        )
    for column in columns:
        if row.value(column) is None:
            content = repr(row.cell(column)[:40]) if row.cell(column) else "nothing"
            raise InvalidInputError(
                f"{where} has {content} for {header.cells[column]!r}. Write a finite number there."
            )


def _unused_columns(
    table: HeadedTable, records: list[Row], needed: list[int], naming: int | None
) -> Iterator[str]:
    """The names of the columns that were not read. Titles and running numbers need no mention."""
    across = "row" if table.is_transposed else "column"
    for column in range(max(len(row.cells) for row in records)):
        heading, texts = table.header.cell(column), [row.cell(column) for row in records]
        is_running_number = not heading and cells.count_up(texts)
        is_above_numbers = table.is_transposed and column < min(needed)
        is_title = is_above_numbers and all(row.value(column) is None for row in records)
        if column not in (*needed, naming) and any(texts) and not (is_running_number or is_title):
            yield repr(heading) if heading else f"{across} {column + 1}"


def _unused_rows(table: HeadedTable, records: list[Row], naming: int | None) -> Iterator[str]:
    """The names of the rows that were not read. Titles and units need no mention."""
    read = {row.line for row in records}

    def is_numbering(row: Row) -> bool:
        return cells.count_up(
            [cell for cell, is_number in zip(row.cells, row.pattern) if is_number]
        )

    def is_title(row: Row) -> bool:
        is_like_a_record = sum(row.pattern) > 1 and row.line > table.header.line
        return not table.is_transposed and row.line < records[0].line and not is_like_a_record

    for row in [*filterfalse(is_numbering, table.before), *table.records]:
        if row.line not in read and any(row.cells) and not is_title(row):
            name = "" if naming is None else row.cell(naming)
            yield repr(name) if name else table.name_of(row)


def _doubts_about_omissions(names: list[str], place: str) -> Iterator[str]:
    """One warning for all the rows and columns that were left out, if there are any."""
    listed = ", ".join(names[:_MAX_LISTED])
    if len(names) > _MAX_LISTED:
        listed += f" and {len(names) - _MAX_LISTED} more"
    if names:
        yield f"{listed} in {place} {'were' if len(names) > 1 else 'was'} left out."


def _doubts_about_counts(counts: Array, places: list[str]) -> Iterator[str]:
    """Warn of a row whose numbers look like a total or like dark counts, whatever its name."""
    for row, place in zip(counts, places):
        if len(counts) > 2 and (2 * row == counts.sum(axis=0)).all():
            yield f"{place} is the sum of the others. If it is no state, call it 'total'."
        elif row.max() < counts.max() / _FAINT and row.max() < 2 * row.min():
            yield f"{place} is faint and unpolarised. If it is no state, call it 'dark counts'."
