"""Read a table of measured numbers by the first of the `layouts` that finds all its headings."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks.mistakes import fits_better, looks_like_counts, misfit
from qiskit_optdetect.inputs.files import cells, headings, layouts
from qiskit_optdetect.inputs.files.cells import Row, Sheet
from qiskit_optdetect.inputs.files.found import Found, Wishes
from qiskit_optdetect.inputs.files.layouts import TableLayout
from qiskit_optdetect.inputs.files.table import Table
from qiskit_optdetect.inputs.files.table_search import headed_tables
from qiskit_optdetect.inputs.states import tomography

_FAINT = 20  # Dark counts are at least this many times fewer than the signal.
_OTHER_TIMES = "has counting times that differ between the settings. Divide each count by its time."
_DECIBEL_TITLE = re.compile(r"(\bin |[(\[])dBm?\b")
_MAX_STATISTICS = 6  # So many of the last records may be statistics of those before them.


def has_headings(sheet: Sheet) -> bool:
    """Whether some layout finds all of its headings."""
    tables = headed_tables(sheet, "")
    try:
        return any(not lacks for x in tables for _, lacks in layouts.candidates(x.header.cells))
    except InvalidInputError:  # A long table with a fault, which reading it will name.
        return True


def states_in(sheet: Sheet, place: str, wishes: Wishes) -> Found | None:
    """The states in `sheet`, which messages call `place`; None if no layout finds its headings."""
    refusal = None
    for table in headed_tables(sheet, place):
        for layout, missing in layouts.candidates(table.header.cells):
            if _names_kets(table, layout, wishes.normalize, bool(missing)):
                break
            if not missing:
                return _read(table, layout, wishes.select)
            refusal = refusal or InvalidInputError(
                f"{place} has too few settings for {re.split('[,.]', layout.meaning)[0]}. Add "
                f"{', '.join(missing[:6])}{', and so on' * (len(missing) > 6)}"
                f"{', to have a table with all six' * (layout.meaning == layouts.COUNTS.meaning)}."
            )
    if refusal:
        raise refusal
    return None


def _names_kets(table: Table, layout: TableLayout, normalize: bool, is_incomplete: bool) -> bool:
    """Whether headings such as H, V and D name kets, which have norm 1, and are no settings."""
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


def _read(table: Table, layout: TableLayout, select: Sequence[str]) -> Found:
    header, columns = table.header, _measured_columns(table, layout)
    prior = headings.prior_column(header.cells, table.place)
    polarised = next((c for c, cell in enumerate(header.cells) if headings.DOP.match(cell)), None)
    needed = columns if prior is None else [*columns, prior]
    rows = [row for row in table.records if any(row.value(c) is not None for c in columns)]
    if not rows:
        table.numbers(table.records, columns, are_counts=False)  # This names the first bad cell.
    naming = table.name_column(rows, needed)
    records = _records_of_states(table, rows, naming, select)
    numbers = table.numbers(records, needed, are_counts=not layout.paulis).real
    values = numbers[:, : len(columns)]
    places = [f"{table.name_of(row)} of {table.place}" for row in records]
    labels = ["" if naming is None else row.cell(naming) for row in records]
    titles = _with_units(table, columns, records[0])

    if not select and _is_grid_of_pairs(table, layout, labels, naming):
        return _of_grid(table, layout, labels, titles, values)
    degrees = None
    if polarised is not None and len(layout.paulis) == 3:
        degrees = np.array([[row.value(polarised)] for row in records], complex).real
        degrees /= 100 if "%" in header.cells[polarised] or (degrees > 2).any() else 1
        needed = [*needed, polarised]
    found = layouts.states(layout, values, titles, places, degrees, labels * table.is_transposed)
    if not layout.paulis:
        others = [row for row in rows if row not in records]
        _require_equal_times(table, others, columns, naming, found)
    plain = [label for label in labels if headings.VALUE.fullmatch(layouts.without_unit(label)[0])]
    found.labels = [None] if plain and len(labels) == 1 else [label or None for label in labels]
    if len(plain) == 1 < len(labels) and len(plain[0]) > 1 and not select:
        table.doubts.append(
            f"{table.place} has other numbers beside {plain[0]!r}, which were read as states too. "
            "If they are none, name the states in select."
        )
    if any(_DECIBEL_TITLE.search(cell) for row in table.before for cell in row.cells):
        table.doubts.append(
            f"A title of {table.place} speaks of decibels, but only units in the headings count. "
            "Write them there, as in H (dBm)."
        )
    if prior is not None:
        found.priors = headings.priors_under(header.cells[prior], numbers[:, -1], places)
    table.leave_out_other_columns(records, [naming, *needed])
    if not select:
        table.left_out += _unused_rows(table, records, naming)
        texts = (row.cells[column].replace(",", ".") for row in records for column in columns)
        digits = max(len(text.partition(".")[2]) for text in texts)
        table.doubts += _doubts_about_records(values, digits, places, layout, any(labels))
    found.notes.append(f"{table.place} was read as {layout.meaning}.")
    found.meanings, found.doubts = [layout.meaning], found.doubts + table.all_doubts()
    return found


def _measured_columns(table: Table, layout: TableLayout) -> list[int]:
    """The column of each of the layout's components, and then that of its total if there is one."""
    present, columns = layouts.positions(table.header.cells), []
    for name in (*layout.components, layout.total):
        if len(present.get(name, [])) > 1:
            raise InvalidInputError(
                f"{table.place} has {table.header.cells[present[name][0]]!r} more than once. Keep "
                "one set of numbers for each state, or head a long table state, setting and value."
            )
        columns += present.get(name, [])
    for row in table.records:  # Numbers under headings in another order would be misread.
        later = (
            {} if any(row.value(c) is not None for c in columns) else layouts.positions(row.cells)
        )
        if set(layout.components) <= set(later) and later != present:
            table.refuse(
                row, "has other headings again. Give each table a sheet or a file of its own."
            )
    return columns


def _records_of_states(
    table: Table, rows: list[Row], naming: int | None, select: Sequence[str]
) -> list[Row]:
    """The rows that were selected, or else those that are not named as totals or the like."""
    names = ["" if naming is None else row.cell(naming) for row in rows]
    records = [row for row, name in zip(rows, names) if name in select]
    records = records or [
        row for row, name in zip(rows, names) if not headings.is_aside(name, names)
    ]
    if not records:
        raise InvalidInputError(
            f"{table.place} has only {names[0]!r} and the like, which are taken for no states. If "
            "they are, name them in select."
        )
    return records


def _with_units(table: Table, columns: list[int], first: Row) -> list[str]:
    """The headings of those columns, with any units from a row of their own below them."""
    titles = [table.header.cells[column] for column in columns]
    for row in table.records:
        is_between = row.line < first.line or table.is_transposed
        units = [row.cell(column).strip("()[]") for column in columns]
        if is_between and not any(row.pattern) and any(map(layouts.is_known_unit, units)):
            return [f"{title} [{unit}]" if unit else title for title, unit in zip(titles, units)]
    return titles


def _is_grid_of_pairs(
    table: Table, layout: TableLayout, labels: list[str], naming: int | None
) -> bool:
    """Whether the records are named like the settings too, and nothing calls them states."""
    is_counts = layout.meaning == layouts.COUNTS.meaning and naming is not None
    has_six = is_counts and len(labels) == 6
    if not has_six or set(layouts.positions(labels)) != set(layout.components):
        return False
    return not headings.STATE.fullmatch(table.header.cell(naming or 0))


def _of_grid(
    table: Table, layout: TableLayout, labels: list[str], titles: list[str], counts: Array
) -> Found:
    order = [layouts.positions(labels)[name][0] for name in layout.components]
    counts, has_unit = layouts.in_one_unit(counts[order], titles, table.place)
    settings = layouts.PAIRS.components
    found = Found.single(
        tomography.of_polarisers(settings, counts.ravel(), table.place, has_unit), table.place
    )
    found.meanings = [layouts.PAIRS.meaning]
    found.doubts.append(
        f"{table.place} was read as the coincidences of one pair, with qubit 1 down the side. If "
        "it holds six states of one qubit, head their names 'state'."
    )
    return found


def _require_equal_times(
    table: Table, others: list[Row], columns: list[int], naming: int | None, found: Found
) -> None:
    """Refuse counts that are compared with each other, but were taken for different times."""
    groups = found.states[0].groups  # type: ignore[attr-defined]
    for row in others:
        if naming is not None and headings.is_time(row.cell(naming)):
            times = {(group, row.value(column)) for group, column in zip(groups, columns)}
            if len(times) > len(set(groups)):
                table.refuse(row, _OTHER_TIMES)
    timed = [column for column, cell in enumerate(table.header.cells) if headings.is_time(cell)]
    for row in table.records if len(timed) >= len(columns) else ():
        if len({row.value(column) for column in timed}) > 1:
            table.refuse(row, _OTHER_TIMES)


def _unused_rows(table: Table, records: list[Row], naming: int | None) -> Iterator[str]:
    """The names of the rows that were not read. Titles, units and numbering need no mention."""
    read, names = set(map(id, records)), dict[str, None]()
    for row in [*table.before, *table.records]:
        numbers = [cell for cell, is_number in zip(row.cells, row.pattern) if is_number]
        is_numbering = row.line < table.header.line and cells.count_up(numbers)
        is_like_a_record = len(numbers) > 1 and row.line > table.header.line
        is_title = not table.is_transposed and row.line < records[0].line and not is_like_a_record
        if id(row) not in read and any(row.cells) and not (is_title or is_numbering):
            name = "" if naming is None else row.cell(naming)
            names[repr(name) if name else table.name_of(row)] = None
    yield from names


def _doubts_about_records(
    values: Array, digits: int, places: list[str], layout: TableLayout, has_names: bool
) -> Iterator[str]:
    """Warn of a record whose numbers look like a statistic or like dark counts."""
    remedy = "If it is no state, name the states in select, or call it"
    # Small numbers with few digits were typed, and are exact.
    rounding = 0.51 * 10.0**-digits if digits > 1 or np.abs(values).max() > 10 else tolerances.TYPED
    last = range(max(2, len(values) - _MAX_STATISTICS), len(values))
    for index, row in enumerate(values):
        is_late = index in last and has_names
        earlier = [values[:count] for count in last if count <= index] if is_late else []
        statistics = {"sum": [(values.sum(axis=0) - row)] if len(values) > 2 else []}
        statistics["sum"] += [each.sum(axis=0) for each in earlier]
        statistics["mean"] = [each.mean(axis=0) for each in earlier if np.ptp(each, axis=0).any()]
        statistics["scatter"] = [
            each.std(axis=0, ddof=ddof) / root
            for each in earlier
            for ddof in (0, 1)
            for root in (1, len(each) ** 0.5)
        ] + [np.sqrt(np.abs(each)) for each in values[:index][-1:] if not layout.paulis]
        kinds = [
            name
            for name, found in statistics.items()
            if any(np.abs(row - x).max() <= rounding for x in found)
        ]
        may_be_state = kinds == ["sum"] and layout.paulis and not (is_late and digits > 1)
        if kinds and row.any() and not may_be_state:
            yield f"{places[index]} is the {kinds[0]} of the others. {remedy} 'total'."
        elif not layout.paulis and row.max() < values.max() / _FAINT and row.max() < 2 * row.min():
            yield f"{places[index]} is faint and unpolarised. {remedy} 'dark counts'."
