"""The last layout: amplitudes, perhaps in parts, and beside priors or a running number."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks import mistakes
from qiskit_optdetect.inputs.checks.mistakes import fits_better, misfit
from qiskit_optdetect.inputs.files import cells, headings
from qiskit_optdetect.inputs.files.cells import Sheet
from qiskit_optdetect.inputs.files.found import Found
from qiskit_optdetect.inputs.files.orientation import Grid, Orienter, is_density_matrix
from qiskit_optdetect.inputs.files.table import Table
from qiskit_optdetect.inputs.files.table_search import number_block


class _Extras(NamedTuple):
    """The columns that hold no amplitudes."""

    #: Whether the first is a running number.
    is_numbered: bool
    priors: int | None

    def amplitude_columns(self, width: int) -> list[int]:
        return [column for column in range(self.is_numbered, width) if column != self.priors]


def states_in(sheet: Sheet, orienter: Orienter) -> Found:
    table, grid = grid_in(sheet, orienter.place)
    grid = _without_asides(_with_joined_parts(grid, table.place), table)
    found = orienter.of_hint(grid)
    if found is None:
        _refuse_split_decimals(grid, table.place)
        found = _with_extras(grid, orienter) or orienter.of_matrix(grid)
    found.notes += table.notes
    found.doubts += table.all_doubts()
    return found


def grid_in(sheet: Sheet, place: str, num_rows: int | None = None) -> tuple[Table, Grid]:
    """The block of numbers in a sheet. A known `num_rows` shows whether it has a header."""
    table, numeric = number_block(sheet, place)
    numeric = _without_names(table, numeric)
    for row in table.records:
        if row.cells[0].lower().rstrip(":") in ("total", "sum"):
            table.refuse(row, "looks like a row of totals. Delete it, or give it another name.")
    values = table.numbers(table.records, numeric, are_counts=False)
    counts_up = not table.header.line and np.array_equal(values[0], range(len(numeric)))
    if counts_up and (
        _has_pandas_header(table, numeric, values) if num_rows is None else len(values) > num_rows
    ):
        table.records, values = table.records[1:], values[1:]
    naming = table.name_column(table.records, numeric)
    table.leave_out_other_columns(table.records, [naming, *numeric])
    others = [row for row in [*table.before, *sheet.comments] if row.line != table.header.line]
    return table, Grid(
        values,
        rows=None if naming is None else [row.cell(naming) for row in table.records],
        columns=[table.header.cells[c] for c in numeric] if table.header.line else None,
        lines=[row.line for row in table.records],
        remarks=[cell for row in others for cell in row.cells],
    )


def _without_names(table: Table, numeric: list[int]) -> list[int]:
    """The columns of numbers, without one whose numbers are names."""
    texts = {column: [row.cell(column) for row in table.records] for column in numeric}
    for column in numeric:
        is_headed = headings.NAME.fullmatch(table.header.cells[column])
        if is_headed and "." not in "".join(texts[column]) and numeric != [column]:
            return [each for each in numeric if each != column]
    names = [row.cell(0) for row in table.records]
    # Names such as 01 look like numbers, but nobody writes a number so.
    are_bits = all(re.fullmatch("[01]{2,}", name) for name in names) and min(names)[0] == "0"
    has_blank_corner = table.header.line and not table.header.cells[0]
    if (
        numeric == [0]
        or not (are_bits or has_blank_corner)
        or (numeric[0] == 0 and table.name_column(table.records, numeric) is not None)
    ):
        return numeric
    others = [column for column in numeric if column]
    if not are_bits and all(row.pattern[0] for row in table.records):
        whole = table.numbers(table.records, [0, *others], are_counts=False)
        could_be_states = mistakes.is_one(np.linalg.norm(whole, axis=1))
        if could_be_states and not cells.count_up(names):
            table.refuse(
                table.header,
                "has nothing in column 1, so it could be a header or a state with a missing "
                "number. Fill in that number, or write 'name' there.",
            )
        if could_be_states or not all(name.isdigit() for name in names):
            table.doubts.append(
                f"The numbers in column 1 of {table.place} were read as names. Confirm it with the "
                "heading 'name'."
            )
    return others


def _has_pandas_header(table: Table, numeric: list[int], values: Array) -> bool:
    """Whether a first row 0, 1, 2 and so on is a header, and not a state."""
    first, *others = ([row.cells[column] for column in numeric] for row in table.records)
    is_wide, rest = len(first) > 2, values[1:]
    # A row "0, 1" is a state if other rows also have numbers without a decimal point.
    has_whole_numbers = any(cell.lstrip("-").isdigit() for row in others for cell in row)
    if not others or not cells.count_up(first) or (has_whole_numbers and not is_wide):
        return False
    # If later rows have entries such as 1.0, a state in the first row would be written so too.
    has_floats = rest.imag.any() or np.isin(rest, (-1, 0, 1)).any()
    if is_wide or has_floats or fits_better(misfit(rest.T), misfit(rest)):
        line = table.records[0].line
        remark = f"Line {line} of {table.place} counts up from 0, and was read as a header."
        (table.notes if is_wide and has_floats else table.doubts).append(remark)
        return True
    if len(rest) > 1:
        table.refuse(
            table.records[0],
            "is 0 and 1, which could be a state or the header that pandas writes. Write 0.0 and "
            "1.0 for a state, or delete the line.",
        )
    return False


def _with_joined_parts(grid: Grid, place: str) -> Grid:
    """Columns, or rows, that are headed as real and imaginary parts become one."""
    grid = _with_joined_columns(grid, place)
    turned = grid.transposed()
    joined = _with_joined_columns(turned, place)
    return grid if joined is turned else joined.transposed()


def _with_joined_columns(grid: Grid, place: str) -> Grid:
    names = list(grid.columns or [])
    pairs = headings.paired_parts(names, place)
    if not pairs:
        return grid
    values = grid.values.astype(complex)
    for real, imaginary, stem in pairs:
        values[:, real] += 1j * values[:, imaginary]
        names[real] = stem
    kept = sorted(set(range(len(names))) - {pair.imaginary for pair in pairs})
    return replace(grid, values=values[:, kept], columns=[names[column] for column in kept])


def _refuse_split_decimals(grid: Grid, place: str) -> None:
    """Refuse a table whose numbers seem to be split in two by a decimal comma, as in 0,6."""
    values = grid.values
    if values.imag.any() or (values.real % 1).any() or values.shape[1] % 2:
        return
    wholes, digits = np.abs(values.real[:, ::2]), values.real[:, 1::2]
    if wholes.max() > 1 or digits.min() < 0 or digits.max() <= 1:
        return
    lengths = np.floor(np.log10(np.maximum(digits, 1)) + 1)
    joined = wholes + digits / 10**lengths
    if min(misfit(joined), misfit(joined.T)) <= tolerances.REPAIRABLE:
        line = grid.lines[int(digits.max(axis=1).argmax())] if grid.lines else 1
        raise InvalidInputError(
            f"Line {line} of {place} is ambiguous: its commas could be decimal commas, or separate "
            "whole numbers. Write decimals with a point, or put semicolons between the entries."
        )


def _without_asides(grid: Grid, table: Table) -> Grid:
    """Leave out columns such as "Run" or "err", if the rows are kets without them."""
    names = grid.columns or []
    asides = [name for name in names if headings.is_aside(name, names)]
    kept = [column for column, name in enumerate(names) if name not in asides]
    amplitudes = [column for column in kept if not headings.PRIOR.fullmatch(names[column])]
    if not asides or misfit(grid.values[:, amplitudes]) > tolerances.REPAIRABLE:
        return grid
    table.left_out += map(repr, asides)
    return replace(grid, values=grid.values[:, kept], columns=[names[column] for column in kept])


def _with_extras(grid: Grid, orienter: Orienter) -> Found | None:
    """Kets beside priors or a running number, in rows or in columns. None if there are neither."""
    for way, turned in (("rows", grid), ("columns", grid.transposed())):
        if orienter.kets not in ("auto", way):
            continue
        headed = headings.prior_column(turned.columns or [], orienter.place)
        for extras in _possible_extras(turned.values, headed):
            is_certain = headed is not None and not extras.is_numbered
            if is_certain or _leaves_unit_kets(turned.values, extras):
                return _without_extras(turned, extras, headed is not None, orienter, way)
    return None


def _possible_extras(values: Array, headed: int | None) -> Iterator[_Extras]:
    """Interpretations to try, from the one with the most extra columns on."""
    count, width = values.shape
    first = values[:, 0]
    may_be_numbered = (
        count > 1 and headed != 0 and first[0] in (0, 1) and (np.diff(first) == 1).all()
    )
    for is_numbered in (True, False) if may_be_numbered else (False,):
        if headed is not None:
            yield _Extras(is_numbered, headed)
            continue
        for column in (int(is_numbered), width - 1):
            if is_numbered <= column < width and _are_priors(values[:, column]):
                yield _Extras(is_numbered, column)
        if is_numbered:
            yield _Extras(True, None)


def _are_priors(column: Array) -> bool:
    is_positive = not column.imag.any() and column.real.min() >= 0
    return len(column) > 1 and is_positive and mistakes.is_one(column.sum())


def _leaves_unit_kets(values: Array, extras: _Extras) -> bool:
    """Whether the rows are kets once the `extras` are removed, but are no states with them."""
    kets = values[:, extras.amplitude_columns(values.shape[1])]
    if kets.shape[1] < 2 or is_density_matrix(values):
        return False
    return fits_better(misfit(kets), min(misfit(values), misfit(values.T)))


def _without_extras(
    grid: Grid, extras: _Extras, is_headed: bool, orienter: Orienter, way: str
) -> Found:
    """The kets of a table, with its priors, once its other columns are known."""
    kept = extras.amplitude_columns(grid.values.shape[1])
    names = grid.columns and [grid.columns[column] for column in kept]
    found = orienter.listed(replace(grid, values=grid.values[:, kept], columns=names), way)
    across = "column" if way == "rows" else "row"
    if extras.is_numbered:
        found.doubts.append(f"The first {across} of {orienter.place} was read as a running number.")
    if extras.priors is None:
        return found
    heading = grid.columns[extras.priors] if grid.columns else ""
    found.priors = headings.priors_under(heading, grid.values[:, extras.priors], found.places)
    if is_headed:
        found.notes.append(f"The {across} {heading!r} of {orienter.place} was read as the priors.")
    else:
        found.doubts.append(
            f"Numeric {across} {extras.priors + 1} of {orienter.place} was read as the priors. "
            "Confirm it with the heading 'prior'."
        )
    return found
