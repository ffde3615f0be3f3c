"""What the columns of a table of kets are: parts of amplitudes, priors, or a running number."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_optdetect.core import tolerances
from qiskit_optdetect.core.linalg import Array
from qiskit_optdetect.exceptions import InvalidInputError
from qiskit_optdetect.inputs.checks import mistakes
from qiskit_optdetect.inputs.checks.mistakes import fits_better, misfit
from qiskit_optdetect.inputs.files import headings
from qiskit_optdetect.inputs.files.found import Found
from qiskit_optdetect.inputs.files.orientation import (
    Orienter,
    is_density_matrix,
)
from qiskit_optdetect.inputs.files.tables import Grid


class _Extras(NamedTuple):
    """The columns that hold no amplitudes."""

    #: Whether the first is a running number.
    is_numbered: bool
    priors: int | None

    def amplitude_columns(self, width: int) -> list[int]:
        return [column for column in range(self.is_numbered, width) if column != self.priors]


def states_in(grid: Grid, orienter: Orienter) -> Found:
    """The states of a table, with their names and priors."""
    place = orienter.place
    if grid.counts_up:
        grid = _without_pandas_header(grid, place)
    grid = _without_asides(_with_joined_parts(grid, place), place)
    found = orienter.of_hint(grid)
    if found is None:
        _refuse_split_decimals(grid, place)
        found = _with_extras(grid, orienter) or orienter.of_matrix(grid)
    found.notes += grid.notes
    found.doubts += grid.doubts
    return found


def _without_pandas_header(grid: Grid, place: str) -> Grid:
    """Decide whether a first row 0, 1, 2 and so on is a header or a state."""
    rest = grid.without_first_row()
    line = f"Line {(grid.lines or [1])[0]} of {place}"
    # If later rows have entries such as 1.0, a state in the first row would have been written so
    # too.
    has_floats = rest.values.imag.any() or np.isin(rest.values, (-1, 0, 1)).any()
    is_in_columns = fits_better(misfit(rest.values.T), misfit(rest.values))
    is_wide = grid.values.shape[1] > 2
    if is_wide or has_floats or is_in_columns:
        interpretation = f"{line} counts up from 0, and was read as a header."
        if is_wide and has_floats:
            return replace(rest, notes=[*rest.notes, interpretation])
        return replace(rest, doubts=[*rest.doubts, interpretation])
    if len(rest.values) == 1:
        return grid
    raise InvalidInputError(
        f"{line} is 0 and 1, which could be a state or the header that pandas writes. Write 0.0 "
        "and 1.0 for a state, or delete the line."
    )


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


def _without_asides(grid: Grid, place: str) -> Grid:
    """Leave out columns such as "Run" or "err", if the rows are kets without them."""
    names = grid.columns or []
    asides = [name for name in names if headings.is_aside(name, names)]
    kept = [column for column, name in enumerate(names) if name not in asides]
    amplitudes = [column for column in kept if not headings.PRIOR.fullmatch(names[column])]
    if not asides or misfit(grid.values[:, amplitudes]) > tolerances.REPAIRABLE:
        return grid
    doubt = f"{', '.join(map(repr, asides))} in {place} {'were' if asides[1:] else 'was'} left out."
    columns = [names[column] for column in kept]
    return replace(grid, values=grid.values[:, kept], columns=columns, doubts=[*grid.doubts, doubt])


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
