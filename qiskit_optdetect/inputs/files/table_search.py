"""Find where the headings of a sheet stand, and bring it into the form of a `Table`.

The headings may stand along a row, down a column, or in a comment. In the long form they are the
entries of a column "Setting". If no layout knows any of those, the table is the block of numbers
that fills most rows. A row that could be a state is never taken for a title.
"""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import zip_longest

from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.files import cells, headings, layouts
from qiskit_optdetect.inputs.files.cells import Row, Sheet
from qiskit_optdetect.inputs.files.headings import NAME, PRIOR
from qiskit_optdetect.inputs.files.table import Table

_MAX_TITLES = 60  # Rows, or columns, that may come before the headings.
_DAMAGED_NUMBER = re.compile(r"(?i)[(+\-−]*(\d*[.,]\d|nan$|inf$)|#[A-Z#]")
_FORMULA = re.compile(r"(?i)\b(sqrt|a?cosh?|a?sinh?|a?tanh?|exp|log)\b|√|[\d)]\s*[*/]|[*/]\s*[\d(]")


def headed_tables(sheet: Sheet, place: str) -> Iterator[Table]:
    """Each way to see the sheet as headings above records."""
    rows, lines = sheet.rows, {row.line for row in sheet.rows}
    # numpy.savetxt writes the headings as a comment, just above the numbers.
    comments = [row for row in sheet.comments[:_MAX_TITLES] if row.line + 1 in lines]
    for header in rows[:_MAX_TITLES] + comments:
        if len(header.cells) > 2 and not all(header.pattern):
            before = [row for row in rows if row.line < header.line]
            after = [row for row in rows if row.line > header.line]
            table = Table(place, _with_corner(header, after), before, after, sheet.delimiter)
            yield _from_long_form(table) or table

    for index in range(min(_MAX_TITLES, max((len(row.cells) for row in rows), default=0))):
        # A state may be called H too, so a heading counts only in a row that has numbers.
        present = layouts.positions([row.cell(index) * any(row.pattern) for row in rows])
        if len(present) > 2:
            first = min(min(each) for each in present.values())
            columns = _transposed(rows[:first], rows[first:], sheet.delimiter == " ")
            before, after = columns[:index], columns[index + 1 :]
            before, after = (before, after) if after else ([], before)
            yield Table(place, columns[index], before, after, sheet.delimiter, is_transposed=True)


def _with_corner(header: Row, records: list[Row]) -> Row:
    """Add an empty heading above the column of names, if R or pandas has left it out."""
    are_longer = all(len(row.cells) == len(header.cells) + 1 and row.pattern[-1] for row in records)
    if not are_longer or _has_corner(header):
        return header
    is_numbered = cells.count_up([row.cell(0) for row in records])
    return header.shifted() if is_numbered or not any(row.pattern[0] for row in records) else header


def _has_corner(row: Row) -> bool:
    return not row.cells[0] or bool(NAME.fullmatch(row.cells[0]))


def _transposed(above: list[Row], body: list[Row], is_spaced: bool) -> list[Row]:
    """The columns of a table as rows. `above` holds its titles and the names of its states."""
    width, rows = len(body[0].cells), []
    for row in above:
        if len(row.cells) == width - 1 and (is_spaced or width > 2) and not _has_corner(row):
            rows.append(row.shifted())
        elif len(row.cells) == width or not is_spaced:
            rows.append(row)
    texts = zip_longest(*(row.cells for row in rows + body), fillvalue="")
    values = zip_longest(*(row.values for row in rows + body))
    return [
        Row(line, [*text], [*value]) for line, (text, value) in enumerate(zip(texts, values), 1)
    ]


def _from_long_form(table: Table) -> Table | None:
    """A table with one row for each state and setting, as one with a record for each state."""
    names = [layouts.without_unit(cell)[0] for cell in table.header.cells]
    setting, value, state, units = (
        next((index for index, name in enumerate(names) if pattern.fullmatch(name)), None)
        for pattern in (headings.SETTING, headings.VALUE, headings.STATE, headings.UNIT)
    )
    if setting is None or value is None or not table.records:
        return None
    if state is None and max(Counter(row.cell(setting) for row in table.records).values()) > 1:
        state = table.name_column(table.records, [setting, value])
    if state is None:
        return None
    by_state: dict[str, list[Row]] = {}
    label, most = "", Counter[str]()
    for row in table.records:
        label = row.cell(state) or label  # A merged cell has its text in the first row only.
        by_state.setdefault(label, []).append(row)
    for rows in by_state.values():  # A setting that a state repeats is listed twice, and refused.
        most |= Counter(row.cell(setting) for row in rows)
    settings, prior = list(most.elements()), headings.prior_column(names, table.place)
    times = [column for column, cell in enumerate(table.header.cells) if headings.is_time(cell)]

    records = []
    for label, rows in by_state.items():
        of_setting = {row.cell(setting): row for row in rows}
        priors = {row.cell(prior): None for row in rows if prior is not None and row.cell(prior)}
        if len({cells.value_of(text) for text in priors}) > 1:
            table.refuse(rows[0], f"starts the state {label!r}, whose priors differ. Give one.")
        # Each counting time becomes a record of its own, as it would be in a table by hand.
        for name, column in [(label, value), *((table.header.cells[c], c) for c in times)]:
            texts = [
                of_setting[each].cell(column) if each in of_setting else "" for each in settings
            ]
            records.append(cells.row_of(rows[0].line, [name, *texts, *[*priors][:1]]))
    _, unit_in_heading = layouts.without_unit(table.header.cells[value])
    unit_of = dict[str, str]()
    for row in table.records:
        unit = unit_in_heading if units is None else row.cell(units) or unit_in_heading
        if unit_of.setdefault(row.cell(setting), unit) != unit:
            table.refuse(row, "has another unit than this setting had before. Give one.")
    titles = [f"{name} [{unit_of[name]}]" if unit_of[name] else name for name in settings]
    header = cells.row_of(table.header.line, ["name", *titles, "" if prior is None else "prior"])
    used = setting, value, state, units, prior, *times
    unused = [repr(name) for column, name in enumerate(names) if name and column not in used]
    return Table(table.place, header, table.before, records, table.delimiter, left_out=unused)


def number_block(sheet: Sheet, place: str) -> tuple[Table, list[int]]:
    """The table whose rows have the usual pattern of numbers, and the columns of those."""
    rows, counts = sheet.rows, Counter(row.pattern for row in sheet.rows if any(row.pattern))
    pattern = max(counts, key=lambda each: (counts[each], sum(each), -len(each)), default=())
    width = len(pattern)
    if any(_heads_names(row) for row in rows[:_MAX_TITLES] if len(row.cells) == width > 2):
        pattern = False, *pattern[1:]  # Some of those names only look like numbers.
    numeric = [column for column, is_number in enumerate(pattern) if is_number]
    if not numeric:
        raise InvalidInputError(f"{place} holds no numbers. Put one state on each row.")
    fitting = (len(row.cells) == width and all(row.pattern[c] for c in numeric) for row in rows)
    start = next(index for index, fits in enumerate(fitting) if fits)
    start += start + 1 < len(rows) and _is_header(rows[start], pattern)
    header = _best_header(sheet, start, pattern)
    before = [row for row in rows[:start] if row.line != header.line]
    table = Table(place, header, before, rows[start:], sheet.delimiter)
    if before and not header.line and sheet.delimiter != " ":  # These may head empty columns.
        table.left_out += map(repr, filter(None, before[-1].cells[width:]))
    for row in table.before:
        _account_for_title(table, row, pattern)
    for row in sheet.comments:
        is_like_a_state = not pattern[0] and row.pattern[1:] == pattern[1:]
        if is_like_a_state and row.line not in sheet.prose:
            doubt = f"Line {row.line} of {place} looks like a row, but was skipped as a comment."
            table.doubts.append(doubt)
    skipped = [*sheet.commented, *(row.line for row in sheet.comments if row.line != header.line)]
    if skipped:
        table.notes.append(f"{place} has {len(skipped)} comment(s), from line {min(skipped)} on.")
    return table, numeric


def _best_header(sheet: Sheet, start: int, pattern: tuple[bool, ...]) -> Row:
    """The headings above the row `start`. If there are none, they are empty and have the line 0."""
    width = len(pattern)
    # R and pandas's to_string leave out the heading of the names.
    widths = (width, width - 1) if width > 2 else (width,)
    rows = [
        row for row in sheet.rows[:start] if len(row.cells) in widths and _is_header(row, pattern)
    ]
    if rows:  # Distinct words make a header, and not a row of units.
        best = max(
            rows, key=lambda x: (any(map(PRIOR.fullmatch, x.cells)), len({*x.cells}), x.line)
        )
        if len(best.cells) == width:
            return best
        if not pattern[0] or all(best.pattern):
            return best.shifted()
    for row in [row for row in sheet.comments if row.line < sheet.rows[start].line][-1:]:
        if len(row.cells) == width and not row.cells[-1].endswith(":") and _is_header(row, pattern):
            return row
    return Row(0, [""] * width, [None] * width)


def _is_header(row: Row, pattern: tuple[bool, ...]) -> bool:
    """Whether a row is words, or numbers that count the columns."""
    numbers = [cell for cell, is_number in zip(row.cells, row.pattern) if is_number]
    if any(map(_DAMAGED_NUMBER.match, row.cells)):
        return False
    if _heads_names(row) or any(map(PRIOR.fullmatch, row.cells[1:])):
        return True
    if any(map(_FORMULA.search, row.cells)):
        return False
    in_bits = [f"{index:0{(len(numbers) - 1).bit_length()}b}" for index in range(len(numbers))]
    if set(numbers) <= {"i", "j"} or (len(numbers) > 2 and numbers == in_bits):
        return True
    has_corner = not row.cells[0] or bool(PRIOR.fullmatch(row.cells[0]))
    lacks_corner = len(numbers) == len(row.cells) == len(pattern) - 1
    is_placed = has_corner or (lacks_corner and (not pattern[0] or len(numbers) > 2))
    return is_placed and cells.count_up(numbers)


def _heads_names(row: Row) -> bool:
    """Whether a row has words, and its first cell is empty or a heading such as "name"."""
    words = (cell for cell, is_number in zip(row.cells, row.pattern) if cell and not is_number)
    return _has_corner(row) and not all(map(_FORMULA.search, words))


def _account_for_title(table: Table, row: Row, pattern: tuple[bool, ...]) -> None:
    """Refuse a row above the table that could be a state, and report any other."""
    looks_numeric = [
        is_number or bool(_DAMAGED_NUMBER.match(cell) or _FORMULA.search(cell))
        for cell, is_number in zip(row.cells, row.pattern)
    ]
    entries = looks_numeric if pattern[0] else looks_numeric[1:]
    is_full = len(row.cells) == len(pattern)
    is_named_state = len(entries) > sum(pattern) > 1 and all(entries[1:])
    is_like_a_state = entries[:1] == [True] or (is_full and any(entries)) or is_named_state
    may_be_title = row.line < table.header.line and not looks_numeric[0]
    skipped = f"Line {row.line} of {table.place} was skipped as a title."
    if is_like_a_state and not _is_header(row, pattern):
        if may_be_title and not all(entries[:2]):
            table.doubts.append(f"{skipped} It holds numbers; if it is a title, begin it with #.")
        elif is_full or not may_be_title:
            table.numbers([row], [c for c, wanted in enumerate(pattern) if wanted], False)
            table.refuse(row, "has numbers, but stands above the table. Begin it with #.")
    table.notes.append(skipped)
