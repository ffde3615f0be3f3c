"""Find where the headings of a sheet stand, and bring it into one form: headings above records.

A *record* is the row of one state. The headings may stand along a row, down a column, or in a
comment. In the long form they are the entries of a column "Setting". Each of those possibilities
is offered in turn, and `headed` takes the first whose headings it knows.
"""

from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import zip_longest
from typing import NamedTuple

from qiskit_optdetect.inputs.files import cells, headings, layouts
from qiskit_optdetect.inputs.files.cells import Row, Sheet

_MAX_TITLES = 60  # Rows, or columns, that may come before the headings.


class HeadedTable(NamedTuple):
    """Headings and the rows around them. If it is transposed, a `line` is a column's number."""

    header: Row
    before: list[Row]
    records: list[Row]
    is_transposed: bool = False
    #: What was already left out, to bring the table into this form.
    left_out: tuple[str, ...] = ()

    def name_of(self, row: Row) -> str:
        return f"{'column' if self.is_transposed else 'line'} {row.line}"


def possible_tables(sheet: Sheet) -> Iterator[HeadedTable]:
    """Each way to see the sheet as headings above records."""
    rows = sheet.rows
    # numpy.savetxt writes the headings as a comment, just above the numbers.
    lines = {row.line for row in rows}
    comments = [row for row in sheet.comments[:_MAX_TITLES] if row.line + 1 in lines]
    for header in rows[:_MAX_TITLES] + comments:
        if len(header.cells) > 2 and not all(header.pattern):
            before = [row for row in rows if row.line < header.line]
            table = HeadedTable(header, before, [row for row in rows if row.line > header.line])
            yield _from_long_form(table) or table

    for index in range(min(_MAX_TITLES, max((len(row.cells) for row in rows), default=0))):
        # A state may be called H too, so a heading counts only in a row that has numbers.
        present = layouts.positions([row.cell(index) * any(row.pattern) for row in rows])
        if len(present) > 2:
            first = min(min(each) for each in present.values())
            columns = _transposed(rows[:first], rows[first:], sheet.delimiter == " ")
            before, after = columns[:index], columns[index + 1 :]
            yield HeadedTable(columns[index], *((before, after) if after else ([], before)), True)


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
    """The row with an empty cell in front."""
    return Row(row.line, ["", *row.cells], [None, *row.values])


def _from_long_form(table: HeadedTable) -> HeadedTable | None:
    """Turn a table with one row for each state and setting into one with a record for each state.

    The result is None if the table does not have that form.
    """
    names = [layouts.without_unit(cell)[0] for cell in table.header.cells]
    setting, value, state = (
        next((index for index, name in enumerate(names) if pattern.fullmatch(name)), None)
        for pattern in (headings.SETTING, headings.VALUE, headings.STATE)
    )
    if setting is None or value is None or state is None:
        return None
    prior = headings.prior_column(names, "The table")
    by_state = _grouped(table.records, state)
    settings = _settings(by_state.values(), setting)

    unit = layouts.without_unit(table.header.cells[value])[1]
    titles = [f"{name} [{unit}]" if unit else name for name in settings]
    header = cells.row_of(table.header.line, ["name", *titles, "" if prior is None else "prior"])
    records = []
    for label, rows in by_state.items():
        measured = {row.cell(setting): row.cell(value) for row in rows}
        texts = [label, *(measured.get(name, "") for name in settings)]
        if prior is not None:
            texts.append(rows[0].cell(prior))
        records.append(cells.row_of(rows[0].line, texts))
    used = setting, value, state, prior
    unused = [name for column, name in enumerate(names) if name and column not in used]
    return HeadedTable(header, table.before, records, left_out=tuple(map(repr, unused)))


def _grouped(rows: list[Row], column: int) -> dict[str, list[Row]]:
    """The rows of each state, by the label in that column."""
    by_state: dict[str, list[Row]] = {}
    label = ""
    for row in rows:
        label = row.cell(column) or label  # A merged cell has its text in the first row only.
        by_state.setdefault(label, []).append(row)
    return by_state


def _settings(states: Iterable[list[Row]], column: int) -> list[str]:
    """The settings in that column. One that a state repeats is listed twice, and later refused."""
    most: Counter[str] = Counter()
    for rows in states:
        most |= Counter(row.cell(column) for row in rows)
    return list(most.elements())


def with_name_heading(table: HeadedTable) -> HeadedTable:
    """Add an empty heading above the column of names, if R or pandas has left it out."""
    width = len(table.header.cells)
    are_longer = all(len(row.cells) == width + 1 and row.pattern[-1] for row in table.records)
    first = [row.cell(0) for row in table.records]
    are_names = cells.count_up(first) or not any(row.pattern[0] for row in table.records)
    has_corner = not table.header.cells[0] or headings.NAME.fullmatch(table.header.cells[0])
    if are_longer and are_names and not has_corner:
        return table._replace(header=_shifted(table.header))
    return table
