"""A table of measured numbers, read by its headings.

The first of the `layouts` that finds all of its headings decides, whether they stand along a row
or down a column. The second case is transposed, so that the headings are always one row, and each
later row is a *record*. Whatever the layout does not use is left out, and named in one warning.
"""

import re
from collections.abc import Iterator
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks.mistakes import fits_better, looks_like_counts, misfit
from qiskit_optdetect.inputs.files import cells, headings, layouts
from qiskit_optdetect.inputs.files.cells import Row, Sheet
from qiskit_optdetect.inputs.files.found import Found
from qiskit_optdetect.inputs.files.layouts import TableLayout

_FAINT = 20  # Dark counts are at least this many times fewer than the signal.
_MAX_TITLES = 60  # Rows, or columns, that may come before the headings.


class _HeadedTable(NamedTuple):
    """Headings and the rows around them. If it is transposed, a `line` is a column's number."""

    header: Row
    before: list[Row]
    records: list[Row]
    is_transposed: bool = False
    #: What was already left out, to bring the table into this form.
    left_out: tuple[str, ...] = ()

    def name_of(self, row: Row) -> str:
        return f"{'column' if self.is_transposed else 'line'} {row.line}"


def has_headings(sheet: Sheet) -> bool:
    """Whether some layout finds all of its headings."""
    found = (each for table in _tables(sheet) for each in layouts.candidates(table.header.cells))
    return any(not missing for _, missing in found)


def states_in(sheet: Sheet, place: str, normalize: bool) -> Found | None:
    """The states in `sheet`, which messages call `place`; None if no layout finds its headings."""
    refusal = None
    for table in _tables(sheet):
        for layout, missing in layouts.candidates(table.header.cells):
            table = _aligned(table, sheet)
            if _names_kets(table, layout, normalize, bool(missing)):
                break
            if not missing:
                return _read(table, layout, place, sheet.delimiter)
            refusal = refusal or InvalidInputError(
                f"{place} has too few settings for {re.split('[,.]', layout.reading)[0]}. Add "
                f"{', '.join(missing[:6])}{', and so on' * (len(missing) > 6)}"
                f"{', to have a table with all six' * (layout.reading == layouts.COUNTS.reading)}."
            )
    if refusal:
        raise refusal
    return None


def _tables(sheet: Sheet) -> Iterator[_HeadedTable]:
    """Each way to see the sheet as headings above records."""
    rows = sheet.rows
    # numpy.savetxt writes the headings as a comment, just above the numbers.
    lines = {row.line for row in rows}
    comments = [row for row in sheet.comments[:_MAX_TITLES] if row.line + 1 in lines]
    for header in rows[:_MAX_TITLES] + comments:
        if len(header.cells) > 2 and not all(header.pattern):
            before = [row for row in rows if row.line < header.line]
            table = _HeadedTable(header, before, [row for row in rows if row.line > header.line])
            yield _widened(table) or table

    for index in range(min(_MAX_TITLES, max((len(row.cells) for row in rows), default=0))):
        # A state may be called H too, so a heading counts only in a row that has numbers.
        present = layouts.positions([row.cell(index) * any(row.pattern) for row in rows])
        if len(present) > 2:
            first = min(min(each) for each in present.values())
            columns = _transposed(rows[:first], rows[first:], sheet.delimiter == " ")
            before, after = columns[:index], columns[index + 1 :]
            yield _HeadedTable(columns[index], *((before, after) if after else ([], before)), True)


def _transposed(above: list[Row], body: list[Row], is_spaced: bool) -> list[Row]:
    """The columns of a table as rows. `above` holds its titles and the names of its states."""
    width = len(body[0].cells)
    rows = []
    for row in above:
        has_corner = not row.cells[0] or headings.NAME.fullmatch(row.cells[0])
        # R and pandas's to_string leave out the heading of the first column.
        if len(row.cells) == width - 1 and (is_spaced or width > 2) and not has_corner:
            rows.append(_shifted(row))
        elif len(row.cells) == width or not is_spaced:
            rows.append(row)
    texts = zip_longest(*(row.cells for row in rows + body))
    values = zip_longest(*(row.values for row in rows + body))
    return [
        Row(number, [cell or "" for cell in text], list(value))
        for number, (text, value) in enumerate(zip(texts, values), 1)
    ]


def _shifted(row: Row) -> Row:
    return Row(row.line, ["", *row.cells], [None, *row.values])


def _widened(table: _HeadedTable) -> _HeadedTable | None:
    """A long table, with one row for each state and setting, as one record for each state."""
    names = [layouts.without_unit(cell)[0] for cell in table.header.cells]
    setting, value, state = (
        next((index for index, name in enumerate(names) if pattern.fullmatch(name)), None)
        for pattern in (headings.SETTING, headings.VALUE, headings.STATE)
    )
    if setting is None or value is None or state is None:
        return None
    prior = headings.prior_column(names, "The table")
    by_state: dict[str, list[Row]] = {}
    label = ""
    for row in table.records:
        label = row.cell(state) or label  # A merged cell has its text in the first row only.
        by_state.setdefault(label, []).append(row)
    # A setting that is repeated for a state gets a second heading, which is then refused.
    keys = {
        (
            row.cell(setting),
            [each.cell(setting) for each in rows[:index]].count(row.cell(setting)),
        ): 0
        for rows in by_state.values()
        for index, row in enumerate(rows)
    }
    unit = layouts.without_unit(table.header.cells[value])[1]
    titles = [f"{name} [{unit}]" if unit else name for name, _ in keys]
    header = cells.row_of(table.header.line, ["name", *titles, "" if prior is None else "prior"])
    records = []
    for label, rows in by_state.items():
        measured = {row.cell(setting): row.cell(value) for row in rows}
        texts = [label, *(measured.get(name, "") for name, _ in keys)]
        records.append(
            cells.row_of(rows[0].line, texts + [rows[0].cell(prior or 0)] * (prior is not None))
        )
    unused = [
        cell for i, cell in enumerate(names) if cell and i not in (setting, value, state, prior)
    ]
    return _HeadedTable(header, table.before, records, left_out=tuple(map(repr, unused)))


def _aligned(table: _HeadedTable, sheet: Sheet) -> _HeadedTable:
    """Add the heading of the names, which R and pandas's to_string leave out."""
    width = len(table.header.cells)
    are_longer = all(len(row.cells) == width + 1 and row.pattern[-1] for row in table.records)
    first = [row.cell(0) for row in table.records]
    are_names = cells.count_up(first) or not any(row.pattern[0] for row in table.records)
    has_corner = not table.header.cells[0] or headings.NAME.fullmatch(table.header.cells[0])
    if are_longer and are_names and not has_corner:
        return table._replace(header=_shifted(table.header))
    return table


def _names_kets(
    table: _HeadedTable, layout: TableLayout, normalize: bool, is_incomplete: bool
) -> bool:
    """Whether the headings are the names of kets, as in a list of the six polarisations."""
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


def _read(table: _HeadedTable, layout: TableLayout, place: str, delimiter: str) -> Found:
    """The states, with their names and priors."""
    header, present = table.header, layouts.positions(table.header.cells)
    columns = []
    for name in (*layout.components, layout.total):
        if len(present.get(name, [])) > 1:
            raise InvalidInputError(
                f"{place} has the heading {header.cells[present[name][0]]!r} more than once. Keep "
                "one set of numbers for each state."
            )
        columns += present.get(name, [])
    prior = headings.prior_column(header.cells, place)
    needed = columns if prior is None else [*columns, prior]
    with_numbers = [row for row in table.records if any(row.value(c) is not None for c in columns)]
    naming = _name_column(header, with_numbers, needed, table.is_transposed)
    names = [row.cell(naming) if naming is not None else "" for row in with_numbers]
    records = [row for row, name in zip(with_numbers, names) if not headings.is_aside(name, names)]
    if not records:
        raise InvalidInputError(f"{place} has headings, but no state under them. Add one.")

    places = [f"{table.name_of(row)} of {place}" for row in records]
    for row in table.records:
        later = layouts.positions(row.cells) if row not in with_numbers else {}
        if set(layout.components) <= set(later) and later != present:
            raise InvalidInputError(
                f"{place} has other headings again in {table.name_of(row)}. Give each table a "
                "sheet or a file of its own."
            )
    for row, where in zip(records, places):
        _require_numbers(row, header, needed, where, delimiter == " " and not table.is_transposed)
    entries = [(where, row.cells[c]) for row, where in zip(records, places) for c in columns]
    cells.require_clear_marks(entries, delimiter, are_counts=not layout.paulis)

    values = np.array([[row.values[column] for column in columns] for row in records]).real
    found = layouts.states(layout, values, [header.cells[column] for column in columns], places)
    found.notes.append(f"{place} was read as {layout.reading}.")
    if naming is not None:
        labels = [row.cell(naming) for row in records]
        is_quantity = len(labels) == 1 and headings.VALUE.fullmatch(
            layouts.without_unit(labels[0])[0]
        )
        found.labels = [None] if is_quantity else [label or None for label in labels]
    if prior is not None:
        column = np.array([row.values[prior] for row in records])
        found.priors = headings.priors_under(header.cells[prior], column, places)
    left_out = [*table.left_out, *_unused(table, records, [*needed, naming], naming)]
    if left_out:
        listed = ", ".join(left_out[:12]) + f" and {len(left_out) - 12} more" * (len(left_out) > 12)
        found.doubts.append(f"{listed} in {place} {'were' if left_out[1:] else 'was'} left out.")
    if not layout.paulis:
        found.doubts += _doubts_about_counts(values, places)
    return found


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
    """Refuse a record whose cells are no numbers, or may have slipped under other headings."""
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


def _unused(
    table: _HeadedTable, records: list[Row], used: list[int | None], naming: int | None
) -> Iterator[str]:
    """The names of the columns and rows that were not read. Titles and units need no mention."""
    header, lines = table.header, {row.line for row in records}
    for column in range(max(len(row.cells) for row in records)):
        texts = [row.cell(column) for row in records]
        is_title = table.is_transposed and column < min(each or 0 for each in used[:-1])
        if column in used or not any(texts) or (not header.cell(column) and cells.count_up(texts)):
            continue
        if not is_title or any(row.value(column) is not None for row in records):
            across = "row" if table.is_transposed else "column"
            yield repr(header.cell(column)) if header.cell(column) else f"{across} {column + 1}"
    for row in table.before + table.records:
        is_title = not table.is_transposed and row.line < records[0].line
        is_like_a_record = sum(row.pattern) > 1 and row in table.records
        is_running_number = cells.count_up(
            [c for c, v in zip(row.cells, row.values) if v is not None]
        )
        if row in table.before and is_running_number:
            continue
        if row.line not in lines and any(row.cells) and (not is_title or is_like_a_record):
            name = "" if naming is None else row.cell(naming)
            yield repr(name) if name else table.name_of(row)


def _doubts_about_counts(counts: Array, places: list[str]) -> Iterator[str]:
    """A total or dark counts under a name that is not known still show in their numbers."""
    for row, place in zip(counts, places):
        if len(counts) > 2 and (2 * row == counts.sum(axis=0)).all():
            yield f"{place} is the sum of the others. If it is no state, call it 'total'."
        elif row.max() < counts.max() / _FAINT and row.max() < 2 * row.min():
            yield f"{place} is faint and unpolarised. If it is no state, call it 'dark counts'."
